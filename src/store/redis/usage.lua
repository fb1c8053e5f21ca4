-- Adds a batch of usage, once. KEYS[1] holds the sender's last serial number. It uses only commands
-- that a sidecar's user has always had.
--
-- Each row has three keys (last use, hour, day) and these values: time, hour TTL, day TTL, then fields
-- and their counts, the first being all its requests. Each posting has one key, and: TTL, fields and
-- counts likewise, and for each ranking its field and its members, each with a figure or the place of one.
local REMEMBERED_SECONDS = 7 * 24 * 3600
local ROWS, POSTINGS, RANKED = cjson.decode(ARGV[2]), cjson.decode(ARGV[3]), tonumber(ARGV[4])
if tonumber(redis.call('GET', KEYS[1]) or 0) >= tonumber(ARGV[1]) then
  return {}
end
redis.call('SET', KEYS[1], ARGV[1], 'EX', REMEMBERED_SECONDS)

-- Gives the first field's new count.
local function add(key, lifetime, values, first)
  local requests = 0
  for field = first, #values, 2 do
    local total = redis.call('HINCRBY', key, values[field], values[field + 1])
    if field == first then
      requests = total
      if total == tonumber(values[field + 1]) then
        redis.call('EXPIRE', key, lifetime)
      end
    end
  end
  return requests
end

local figures = {}
for number, row in ipairs(ROWS) do
  local at = 3 * number - 1
  -- A purged key leaves -1 for a while, to stop batches that were on their way.
  local known = tonumber(redis.call('GET', KEYS[at]) or 0)
  if known >= 0 and tonumber(row[1]) > known then
    redis.call('SET', KEYS[at], row[1])
  end
  for period = 1, 2 do
    table.insert(figures, known >= 0 and add(KEYS[at + period], row[1 + period], row, 4) or 0)
  end
end

-- A ranking is text: `member=requests`, with spaces between.
local function rank(key, field, members)
  local requests, order = {}, {}
  local function raise(member, figure)
    if figure > (requests[member] or 0) then
      if not requests[member] then
        table.insert(order, member)
      end
      requests[member] = figure
    end
  end
  for member, figure in string.gmatch(redis.call('HMGET', key, field)[1] or '', '([^ =]+)=(%d+)') do
    raise(member, tonumber(figure))
  end
  for _, member in ipairs(members) do
    raise(member[1], member[3] and figures[member[3] + 1] or member[2])
  end
  table.sort(order, function(one, other) return requests[one] > requests[other] end)
  local text = {}
  for place = 1, math.min(#order, RANKED) do
    text[place] = string.format('%s=%.0f', order[place], requests[order[place]])
  end
  redis.call('HSET', key, field, table.concat(text, ' '))
end

for number, posting in ipairs(POSTINGS) do
  local key = KEYS[1 + 3 * #ROWS + number]
  table.insert(figures, add(key, posting[1], posting[2], 1))
  for field, members in pairs(posting[3]) do
    rank(key, field, members)
  end
end
return figures
