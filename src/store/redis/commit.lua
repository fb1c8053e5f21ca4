-- DONE remembers that this commit ran, in case it is sent again. Each step is an operation, the number
-- of its key, and two operands; expectations come first. They are one argument, since some services
-- take no more than 3,999.
local DONE, UNDO, UNDO_INDEX = KEYS[5], KEYS[6], KEYS[7]
local CHANGES, ADOPTS, NEEDS, STEPS = ARGV[9], ARGV[10] == '1', tonumber(ARGV[11]), cjson.decode(ARGV[12])
local KEPT_CHANGES, REMEMBERED_SECONDS = 10000, 60
local is_marked = DONE ~= META

local entry = is_marked and tonumber(redis.call('GET', DONE))
if not entry then
  for _, step in ipairs(STEPS) do
    if step[1] == 'expect' and (redis.call('GET', KEYS[step[2]]) or '') ~= step[3] then
      return false
    end
  end
  -- A holder's name ends in the newest format that it knows; the first release's does not.
  if NEEDS > format then
    local older = 0
    for _, holder in ipairs(redis.call('ZRANGEBYSCORE', LEASES, integer(EARLIEST), '+inf')) do
      older = older + (tonumber(string.match(holder, '%.(%d+)$') or FIRST_FORMAT) < NEEDS and 1 or 0)
    end
    if older > 0 then
      return redis.error_reply('KEYGATEOLDER replicas')
    end
    -- After a restart or failover, one may not have renewed its lease yet.
    if grace > EARLIEST and not began_empty then
      return redis.error_reply('KEYGATEUNSEEN replicas')
    end
    redis.call('HSET', META, 'format', NEEDS)
  end
  -- The first write is one that a full Redis refuses, whatever the first step is.
  if is_marked then
    redis.call('SET', DONE, '', 'EX', REMEMBERED_SECONDS)
  end

  -- While a backup runs, what it would have read is kept for it: see snapshot.lua.
  local snapshot = meta[8]
  if snapshot and is_marked and tonumber(meta[9]) < EARLIEST then
    snapshot = false
    redis.call('HDEL', META, 'snapshot', 'snapshots', 'snapshots_until', 'snapshot_events')
    redis.call('UNLINK', UNDO, UNDO_INDEX)
  end

  for _, step in ipairs(STEPS) do
    local operation, key, a, b = step[1], KEYS[step[2]], step[3], step[4]
    if snapshot and b == 'backed up' then
      if operation ~= 'remove' then
        redis.call('HSETNX', UNDO, snapshot .. key, redis.call('GET', key) or '')
      else
        local score = redis.call('ZSCORE', key, a)
        if score then
          redis.call('ZADD', UNDO_INDEX, 0, key .. ' ' .. string.format('%016.0f', score) .. a)
        end
      end
    end
    if operation == 'set' then
      redis.call('SET', key, a)
    elseif operation == 'delete' then
      redis.call('DEL', key)
    elseif operation == 'put' then
      redis.call('ZADD', key, b, a)
    elseif operation == 'remove' then
      redis.call('ZREM', key, a)
    elseif operation == 'raise' then
      raise(key, a, b)
    elseif operation == 'append' then
      local score = (redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0) + 1
      redis.call('ZADD', key, integer(score), a)
      if b ~= '' then
        redis.call('ZREMRANGEBYSCORE', key, '-inf', integer(score - b))
      elseif snapshot then
        redis.call('HINCRBY', META, 'snapshot_events', 1)
      end
    end
  end

  if ADOPTS and is_new then
    is_new = false
    redis.call('HSET', META, 'new', 2)
  end
  entry = 0
  if CHANGES ~= '' then
    entry = head + 1
    redis.call('XADD', LOG, 'MAXLEN', '~', KEPT_CHANGES, integer(entry) .. '-0', 'token', TOKEN,
      'changes', CHANGES)
    redis.call('HSET', META, 'head', integer(entry))
  end
end

-- Written on a repeat too, so that the WAIT that follows covers the first attempt.
if is_marked then
  redis.call('SET', DONE, integer(entry), 'EX', REMEMBERED_SECONDS)
end
return { epoch, entry, entry > 0 and outstanding(entry) or 0, longest }
