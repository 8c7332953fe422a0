-- The decision of `Memory::decide`, by the clock of Redis. It returns a word, and a response or ''.
-- The hash and the sorted set have no expiry of their own, so that a full Redis never evicts them.
local records, expiry, stored_response = KEYS[1], KEYS[2], KEYS[3]
local step, key, fingerprint, token, lifetime_ms, response = unpack(ARGV, 1, 6)
local key_bytes, room_for_key, room_for_response = tonumber(ARGV[7]), tonumber(ARGV[8]), tonumber(ARGV[9])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function read(name)
  return string.match(redis.call('HGET', records, name) or '', '^(%S+) (%S+) (%d+)$')
end

-- It begins with a removal, which Redis allows when it is full, and after which it lets the script finish.
local function forget(name)
  local _, _, size = read(name)
  if not size then return false end
  redis.call('HDEL', records, name)
  redis.call('ZREM', expiry, name)
  if redis.call('HINCRBY', records, 'bytes', -size) == 0 then redis.call('HDEL', records, 'bytes') end
  return true
end

if (tonumber(redis.call('ZSCORE', expiry, key)) or math.huge) <= now then forget(key) end
for _, name in ipairs(redis.call('ZRANGEBYSCORE', expiry, '-inf', now, 'LIMIT', 0, 100)) do forget(name) end

local first_fingerprint, holder = read(key)
if first_fingerprint and first_fingerprint ~= fingerprint then return {'reused', ''} end
if holder == 'done' then return {'done', redis.call('GET', stored_response) or ''} end
if holder and holder ~= token then return {'in-flight', ''} end

local was_claimed = forget(key)
if step == 'release' then return {'granted', ''} end

-- A server that does not let its user ask is taken to have no limit.
local memory = redis.pcall('INFO', 'memory')
if type(memory) ~= 'string' then memory = '' end
local limit, in_use = tonumber(memory:match('maxmemory:(%d+)')) or 0, tonumber(memory:match('used_memory:(%d+)')) or 0
local is_crowded = limit > 0 and memory:find('policy:noeviction') and in_use + #response >= limit
local size, used = key_bytes, tonumber(redis.call('HGET', records, 'bytes')) or 0
if not was_claimed then
  if limit > 0 and memory:find('policy:allkeys') then return {'evicting', ''} end
  if is_crowded or used + size > room_for_key then return {'full', ''} end
end

if response ~= '' and not is_crowded and used + size + #response <= room_for_response then
  redis.call('SET', stored_response, response, 'PX', lifetime_ms)
  size = size + #response
end
redis.call('HSET', records, key, string.format('%s %s %d', fingerprint, step == 'finish' and 'done' or token, size))
redis.call('HINCRBY', records, 'bytes', size)
redis.call('ZADD', expiry, now + lifetime_ms, key)
return {'granted', ''}
