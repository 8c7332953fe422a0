-- Takes a token from every bucket in KEYS, or from none, and makes loans. These are the decisions
-- of `bucket::take_all` and `loan::Lent`, made with the clock of Redis.
--
-- ARGV starts with the name of the field for the proxy's loan. It then has five values for each
-- key: the microseconds it takes to refill one token, the burst, 1 for a shadow limit, the tokens
-- that the proxy would like to borrow, and the microseconds for which a loan counts.
--
-- The result has four values for each key: 1 if the bucket had no token, the tokens left, the
-- milliseconds until the reset, and the tokens lent.
local LONGEST_MS = 1e12
local LENT_FRACTION, RESERVED_FRACTION, SHARE_FRACTION = 20, 4, 4
local SMALLEST_LOAN, LARGEST_LOAN, MAX_LOANS = 4, 1000, 128

local own_loan = ARGV[1]
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]

-- A bucket stores how many tokens were `missing` from it `at` a time, and a field for each loan.
local function read(key, first_argument)
  local bucket = {
    key = key,
    interval = tonumber(ARGV[first_argument]),
    burst = tonumber(ARGV[first_argument + 1]),
    shadow = ARGV[first_argument + 2] == '1',
    wanted = tonumber(ARGV[first_argument + 3]),
    loan_duration = tonumber(ARGV[first_argument + 4]),
    other_loans = 0,
    lent_to_others = 0,
    loans_end = now,
  }

  local missing, at, lent = 0, now, 0
  local fields = redis.call('HGETALL', key)
  for index = 1, #fields, 2 do
    local name, value = fields[index], fields[index + 1]
    local tokens, ends = string.match(value, '^(%d+) (%d+)$')
    if name == 'missing' then
      missing = tonumber(value) or 0
    elseif name == 'at' then
      at = tonumber(value) or now
    elseif tokens and tonumber(ends) <= now then
      redis.call('HDEL', key, name)
    elseif tokens then
      lent = lent + tokens
      bucket.loans_end = math.max(bucket.loans_end, tonumber(ends))
      if name ~= own_loan then
        bucket.other_loans = bucket.other_loans + 1
        bucket.lent_to_others = bucket.lent_to_others + tokens
      end
    end
  end

  -- The bucket does not refill into the room of its loans.
  local refill = math.max(now - at, 0) / bucket.interval
  bucket.missing = math.max(math.min(missing, bucket.burst) - refill, math.min(lent, bucket.burst))
  bucket.exhausted = bucket.burst - bucket.missing < 1
  return bucket
end

local function milliseconds(microseconds)
  return math.min(math.ceil(microseconds / 1000), LONGEST_MS)
end

-- Replaces the proxy's last loan, and returns the size of the new one.
local function lend(bucket)
  local lendable = math.floor(bucket.burst / LENT_FRACTION) - bucket.lent_to_others
  local above_reserve = bucket.burst - bucket.missing - math.floor(bucket.burst / RESERVED_FRACTION)
  local share = math.floor(math.min(lendable, above_reserve) / SHARE_FRACTION)
  local tokens = math.min(bucket.wanted, share, LARGEST_LOAN)
  if tokens < SMALLEST_LOAN or bucket.other_loans >= MAX_LOANS then
    redis.call('HDEL', bucket.key, own_loan)
    return 0
  end

  local ends = now + bucket.loan_duration
  redis.call('HSET', bucket.key, own_loan, string.format('%d %d', tokens, ends))
  bucket.loans_end = math.max(bucket.loans_end, ends)
  bucket.missing = bucket.missing + tokens
  return tokens
end

local function write(bucket)
  redis.call('HSET', bucket.key, 'missing', string.format('%.17g', bucket.missing), 'at', string.format('%d', now))
  -- The key expires when the bucket has refilled, since a missing key means a full bucket.
  local until_full = math.max(bucket.missing * bucket.interval, bucket.loans_end - now)
  redis.call('PEXPIRE', bucket.key, string.format('%d', milliseconds(until_full)))
end

local buckets, admitted = {}, true
for index, key in ipairs(KEYS) do
  local bucket = read(key, 5 * index - 3)
  admitted = admitted and (bucket.shadow or not bucket.exhausted)
  buckets[index] = bucket
end

local results = {}
for index, bucket in ipairs(buckets) do
  local takes = admitted and not bucket.exhausted
  if takes then
    bucket.missing = bucket.missing + 1
  end
  local left = bucket.burst - bucket.missing
  local reset = milliseconds((left < 1 and 1 - left or bucket.missing) * bucket.interval)

  local lent = bucket.wanted > 0 and lend(bucket) or 0
  if takes or bucket.wanted > 0 then
    write(bucket)
  end
  results[index] = {bucket.exhausted and 1 or 0, math.floor(left), reset, lent}
end
return results
