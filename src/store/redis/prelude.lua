-- Starts every script that reads or writes the change log or the lease table.
--
-- Hosted services forbid asking a server for its identity or its clock from within a script, so the
-- caller says what it knows of both, and checks them again straight afterwards.
local META, LOG, LEASES, APPLIED = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local FORMAT, LEASE, TOKEN = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3]
local SERVER, IS_FRESH, IS_VITAL = ARGV[4], ARGV[5] == '1', ARGV[6] == '1'
-- Bounds on the server's clock when the call was sent, in milliseconds.
local EARLIEST, LATEST = tonumber(ARGV[7]), tonumber(ARGV[8])
local FIRST_FORMAT = 1

local function integer(number)
  return string.format('%.0f', number)
end

local meta = redis.call('HMGET', META, 'format', 'server', 'epoch', 'head', 'grace', 'longest', 'new',
  'snapshot', 'snapshots_until')
local format = tonumber(meta[1] or FIRST_FORMAT)
if format > FORMAT then
  return redis.error_reply('KEYGATEFORMAT ' .. meta[1])
end
local epoch, head, grace = meta[3], tonumber(meta[4]), tonumber(meta[5])
local longest, is_new = math.max(tonumber(meta[6] or 0), LEASE), meta[7] == '1'
-- `new` becomes 2 once such a store has taken in keys that were made elsewhere.
local began_empty = is_new or meta[7] == '2'

-- Removes nothing. A full Redis refuses a script only at its first write, and never a removal.
if IS_VITAL then
  redis.call('ZREM', APPLIED, '')
end

-- The replication id changes at every restart and promotion. Either can lose the latest leases, so
-- until `grace` writers assume one that they cannot see. No replica can have cached a key that was
-- made in a store that began empty, so there the wait is skipped.
if not meta[2] or (SERVER ~= meta[2] and SERVER ~= '') then
  if not IS_FRESH then
    return 'STALE'
  end
  local last = redis.call('XREVRANGE', LOG, '+', '-', 'COUNT', 1)[1]
  head = math.max(head or 0, last and tonumber(string.match(last[1], '%d+')) or 0)
  epoch, grace, is_new = integer(LATEST) .. '-' .. TOKEN, LATEST + longest, not meta[1] and not last
  began_empty = is_new
  redis.call('HSET', META, 'format', format, 'server', SERVER, 'epoch', epoch, 'head', integer(head),
    'grace', integer(grace), 'longest', longest, 'new', is_new and 1 or 0)
elseif longest > tonumber(meta[6]) then
  redis.call('HSET', META, 'longest', longest)
end

-- Milliseconds until the last lease that has not applied `entry` runs out.
local function outstanding(entry)
  local latest = is_new and 0 or grace
  for _, holder in ipairs(redis.call('ZRANGEBYSCORE', APPLIED, '-inf', '(' .. integer(entry))) do
    latest = math.max(latest, tonumber(redis.call('ZSCORE', LEASES, holder) or 0))
  end
  return math.max(latest - EARLIEST, 0)
end

-- Tells an entry of the log from one that took its place after a failover.
local function token_of(entry)
  local kept = redis.call('XRANGE', LOG, integer(entry), integer(entry))[1]
  return kept and kept[2][2]
end

-- Redis 6.0 has no GT. Adding 0 reads a score with the one command that a sidecar's user has.
local function raise(key, member, score)
  local old = redis.call('ZADD', key, 'XX', 'INCR', 0, member)
  if old and tonumber(old) < tonumber(score) then
    redis.call('ZADD', key, score, member)
  end
  return old
end

