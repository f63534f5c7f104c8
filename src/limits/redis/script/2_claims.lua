-- For each kind of meter, `read` changes no count, and `take` takes what it has found to fit.
local read, take, MAX_AD_HOC_WINDOWS, new_windows = {}, {}, 64, 0

local function hold(ask, counter, amount)
  add_held(node, counter, amount)
  granted[#granted + 1] = {counter, amount, ask.index}
end

local function has_room_for(ask)
  local names = prefix .. ask.among
  call('ZREMRANGEBYSCORE', names, '-inf', whole(input.now))
  if call('ZSCORE', names, ask.name) then return true end
  new_windows = new_windows + 1
  return call('ZCARD', names) + new_windows <= MAX_AD_HOC_WINDOWS
end

function read.window(ask)
  if ask.among and not has_room_for(ask) then return {remaining = 0, shortfall = 'busy'} end
  local used, slots = load_window(ask.name, ask.span)
  local taken = used + (ask.is_estimate and held(ask.name) or 0)
  local reading, excess = {remaining = math.max(ask.limit - taken, 0)}, taken + ask.amount - ask.limit
  if #slots > 0 then reading.resets_at = select(2, struct.unpack(SLOT, slots, #slots - SLOT_BYTES + 1)) + ask.span end
  if ask.amount > ask.limit then
    reading.shortfall = 'never'
  elseif ask.amount > 0 and excess > 0 then
    reading.shortfall = 'busy'
    for at = 1, #slots, SLOT_BYTES do
      local _, last, amount = struct.unpack(SLOT, slots, at)
      excess = excess - amount
      if excess <= 0 then
        reading.shortfall, reading.fits_at = 'until', last + ask.span
        break
      end
    end
  end
  return reading
end

function take.window(ask, reading)
  if ask.amount > 0 then
    reading.remaining, reading.resets_at = math.max(reading.remaining - ask.amount, 0), input.now + ask.span
  end
  if ask.is_estimate then return hold(ask, ask.name, ask.amount) end
  add_to_window(ask.name, ask.span, ask.amount)
  if ask.among and ask.amount > 0 then
    call('ZADD', prefix .. ask.among, whole(reading.resets_at), ask.name)
    call('EXPIRE', prefix .. ask.among, 367 * 86400)
  end
end

function read.concurrency(ask)
  local free = ask.limit - held(ask.name)
  return {remaining = math.max(free, 0), shortfall = free <= 0 and 'busy'}
end

function take.concurrency(ask)
  hold(ask, ask.name, 1)
end

function read.credits(ask)
  local balance = load_balance(ask)
  return balance and {remaining = balance.remaining, shortfall = balance.remaining < ask.cost and 'spent', of = balance}
end

function take.credits(ask, reading)
  change_balance(reading.of, -ask.cost)
  reading.remaining = reading.of.remaining
end

function read.budget(ask)
  local tally = load_tally(ask)
  if not tally or tally.mark then return nil end
  local pot, spent = pot_of(tally, ask, input.user)
  local left, worst = math.max(ask.usd - (spent or 0), 0), ask.is_hard and input.worst
  local free = math.max(left - held(ask.name .. ':' .. pot), 0)
  if not worst then
    return {remaining = left == 0 and 0 or free, shortfall = left == 0 and 'spent'}
  elseif worst.least <= free then
    return {remaining = free, of = tally, pot = pot, is_new = not spent}
  elseif worst.least <= left then
    return {remaining = left, shortfall = 'busy'}
  end
  local is_exhausted = worst.least_for_any_input > left and (spent or 0) >= left
  if is_exhausted and not input.is_dry_run and (tally.exhausted or -1) < ask.usd then
    call('HSET', tally.key, 'exhausted', whole(ask.usd))
  end
  return {remaining = left, shortfall = 'spent'}
end

function take.budget(ask, reading, cost)
  if not ask.is_hard or ask.is_repeat or cost == 0 then return end
  if reading.is_new then charge(reading.of, ask, input.user, 0) end
  hold(ask, ask.name .. ':' .. reading.pot, cost)
end

-- The cost to set aside, and the lowered cap if it takes one, as `WorstCase::fit` has them.
local function fit(worst, room)
  if not worst or not room then return 0, false end
  if worst.in_full <= room then return worst.in_full, false end
  local half = math.floor((room - worst.fixed) * 1e6 / math.max(worst.per_million_output, 1) / 2)
  local cap = math.min(math.max(half, worst.least_cap), worst.highest_cap)
  return worst.fixed + math.ceil(worst.per_million_output * cap / 1e6), cap
end

-- Gives nothing if some meter must be rebuilt first.
function operations.reserve()
  local readings, fits, room = {}, true, nil
  for index, ask in ipairs(input.asks) do
    local reading = read[ask.kind](ask)
    if not reading then return false end
    ask.index, readings[index], fits = index - 1, reading, fits and not reading.shortfall
    if ask.is_hard then room = math.min(room or math.huge, reading.remaining) end
  end
  local cost, cap = fit(fits and input.worst, room)
  for index, reading in ipairs(readings) do
    local ask = input.asks[index]
    if fits and not input.is_dry_run then take[ask.kind](ask, reading, cost) end
    readings[index] = {reading.remaining, reading.resets_at or false, reading.shortfall or false, reading.fits_at or 0}
  end
  return {readings, fits and {cost, cap}}
end

function operations.settle()
  for _, budget in ipairs(input.budgets) do
    local tally = load_tally(budget)
    -- A missing one will find this in the store. One with a mark may or may not, which its batch tells.
    if tally and tally.mark then
      local field = table.concat({'pending', node, whole(input.batch), input.user}, ':')
      call('HINCRBYFLOAT', tally.key, field, whole(input.cost))
    elseif tally then
      charge(tally, budget, input.user, input.cost)
    end
  end
  for _, window in ipairs(input.windows) do
    add_to_window(window[1], window[2], input.tokens)
  end
  for _, release in ipairs(input.releases) do
    add_held(node, release[1], -release[2])
  end
end

local function take_back(ask)
  local used, slots = load_window(ask.name, ask.span)
  for at = 1, #slots, SLOT_BYTES do
    local first, last, amount = struct.unpack(SLOT, slots, at)
    if amount >= ask.amount and last >= input.now and first - input.now <= ask.span / SLOTS then
      local rest = amount > ask.amount and struct.pack(SLOT, first, last, amount - ask.amount) or ''
      slots = slots:sub(1, at - 1) .. rest .. slots:sub(at + SLOT_BYTES)
      return save_window(ask.name, ask.span, used - ask.amount, slots)
    end
  end
end

-- Here `now` is when the claim was granted.
function operations.refund()
  for _, ask in ipairs(input.asks) do
    local balance = ask.kind == 'credits' and load_balance(ask)
    if balance and balance.set_at == ask.set_at and balance.filled_at <= input.now then
      change_balance(balance, ask.cost)
    elseif ask.kind == 'window' and not ask.is_estimate then
      take_back(ask)
    end
  end
end

