-- These files are one script, in the order of their names. It mirrors `limits/memory`.
--
-- Whenever a count may have been lost, a node begins a new epoch. Budgets and credits of an older one
-- are void, and admit nothing until they have been rebuilt from the store.

local operation, prefix, node, epoch = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local input = cjson.decode(ARGV[5])
local call, operations = redis.call, {}

-- The epoch, the count of marks, and each node's lease.
local STATE = prefix .. 'state'
-- What is set aside under each counter. Each node has its share of it under `held_by`.
local HELD = prefix .. 'held'
local SHARED_POT, MAX_USERS, MAX_MONEY = 'other', 10000, 4e18
-- What is not used for this long is dropped, to be rebuilt if it is wanted again.
local KEPT_SECONDS = 90 * 86400

-- Told to the node beside an operation's result.
local granted, balances = {}, {}

local function held_by(holder)
  return HELD .. ':' .. holder
end

-- Lua would write a large number with an exponent, and Redis takes no `-0`.
local function whole(number)
  return number == 0 and '0' or string.format('%.0f', number)
end

local function held(counter)
  return tonumber(call('HGET', HELD, counter)) or 0
end

local function add_held(holder, counter, amount)
  for _, key in ipairs({HELD, held_by(holder)}) do
    if call('HINCRBY', key, counter, whole(amount)) <= 0 then call('HDEL', key, counter) end
  end
end

-- A sliding window is packed as its total, then each slot's first use, last use and amount.
local TOTAL, SLOT, SLOT_BYTES, SLOTS = '<d', '<ddd', 24, 120

local function load_window(name, span)
  local packed = call('GET', prefix .. name) or struct.pack(TOTAL, 0)
  local used, at = struct.unpack(TOTAL, packed)
  while at < #packed do
    local _, last, amount = struct.unpack(SLOT, packed, at)
    if last + span > input.now then break end
    used, at = used - amount, at + SLOT_BYTES
  end
  return used, packed:sub(at)
end

local function save_window(name, span, used, slots)
  call('SET', prefix .. name, struct.pack(TOTAL, used) .. slots, 'PX', whole(span / 1000 + 1000))
end

local function add_to_window(name, span, amount)
  if amount == 0 then return end
  local used, slots = load_window(name, span)
  local first, last, own = input.now, input.now, 0
  if #slots > 0 then
    local began, ended, had = struct.unpack(SLOT, slots, #slots - SLOT_BYTES + 1)
    if input.now - began < math.floor(span / SLOTS) then
      first, last, own, slots = began, math.max(ended, input.now), had, slots:sub(1, -SLOT_BYTES - 1)
    end
  end
  save_window(name, span, used + amount, slots .. struct.pack(SLOT, first, last, own + amount))
end

-- A budget's tally, in the period that `budget.start` begins. Nil if it is missing or void.
local function load_tally(budget)
  local key = prefix .. budget.name
  local own_epoch, mark, start, exhausted = unpack(call('HMGET', key, 'epoch', 'mark', 'start', 'exhausted'))
  if own_epoch ~= epoch then return nil end
  if tonumber(start) < budget.start then
    call('UNLINK', key)
    if mark then return nil end
    call('HSET', key, 'epoch', epoch, 'start', whole(budget.start))
    call('EXPIRE', key, KEPT_SECONDS)
    exhausted = false
  end
  -- One with a mark is being rebuilt.
  return {key = key, mark = mark, exhausted = tonumber(exhausted)}
end

-- The pot that a user's spend goes into, and what is in that.
local function pot_of(tally, budget, user)
  if budget.per_user and user ~= SHARED_POT then
    local spent, users = unpack(call('HMGET', tally.key, 'spent:' .. user, 'users'))
    if spent or (tonumber(users) or 0) < MAX_USERS then return user, tonumber(spent) end
  end
  return SHARED_POT, tonumber(call('HGET', tally.key, 'spent:' .. SHARED_POT))
end

local function charge(tally, budget, user, cost)
  local pot, before = pot_of(tally, budget, user)
  local spent = math.min((before or 0) + cost, MAX_MONEY)
  call('HSET', tally.key, 'spent:' .. pot, whole(spent))
  if not budget.per_user then return end
  if not before and pot ~= SHARED_POT then call('HINCRBY', tally.key, 'users', 1) end
  if spent > (tonumber(call('HGET', tally.key, 'most')) or 0) then
    call('HSET', tally.key, 'most', whole(spent), 'fullest', pot)
  end
end

-- What is left of a key's credits. Nil if that is missing, void or being rebuilt.
local function load_balance(credits)
  local key = prefix .. credits.name
  local fields = call('HMGET', key, 'epoch', 'mark', 'set_at', 'remaining', 'as_of', 'filled_at')
  if fields[1] ~= epoch or fields[2] then return nil end
  local balance = {key = key, subject = credits.subject}
  for index, name in ipairs({'set_at', 'remaining', 'as_of', 'filled_at'}) do
    balance[name] = tonumber(fields[index + 2])
  end
  -- A request that still carries an older setting must not bring that back.
  if balance.set_at < credits.set_at then
    balance.set_at, balance.remaining = credits.set_at, credits.amount
    balance.as_of, balance.filled_at = credits.set_at, credits.set_at
  end
  if credits.refill and credits.refill.start > balance.as_of then
    balance.remaining, balance.filled_at = credits.refill.amount, input.now
  end
  return balance
end

local function save_balance(balance)
  call('HSET', balance.key, 'epoch', epoch, 'set_at', whole(balance.set_at), 'remaining', whole(balance.remaining),
    'as_of', whole(balance.as_of), 'filled_at', whole(balance.filled_at))
end

-- Each change is later than the last, by which the store knows which node has the latest.
local function change_balance(balance, amount)
  balance.remaining, balance.as_of = balance.remaining + amount, math.max(balance.as_of + 1, input.now)
  save_balance(balance)
  balances[#balances + 1] = {balance.subject, balance.set_at, balance.remaining, balance.as_of}
end

