-- Each kind of limit has a `read`, which checks it without taking from it, and a `take`, which then takes.
local read, take, MAX_AD_HOC_WINDOWS, new_windows = {}, {}, 64, 0

local function hold(check, counter, amount)
  add_held(node, counter, amount)
  granted[#granted + 1] = {counter, amount, check.index}
end

local function can_add_ad_hoc_window(check)
  local names = prefix .. check.ad_hoc_set
  call('ZREMRANGEBYSCORE', names, '-inf', integer(input.now))
  if call('ZSCORE', names, check.name) then return true end
  new_windows = new_windows + 1
  return call('ZCARD', names) + new_windows <= MAX_AD_HOC_WINDOWS
end

function read.window(check)
  if check.ad_hoc_set and not can_add_ad_hoc_window(check) then return {remaining = 0, shortfall = 'busy'} end
  local used, slots = load_window(check.name, check.span)
  local taken = used + (check.is_estimate and held(check.name) or 0)
  local status, excess = {remaining = math.max(check.limit - taken, 0)}, taken + check.amount - check.limit
  if #slots > 0 then
    status.resets_at = select(2, struct.unpack(SLOT, slots, #slots - SLOT_BYTES + 1)) + check.span
  end
  if check.amount > check.limit then
    status.shortfall = 'never'
  elseif check.amount > 0 and excess > 0 then
    status.shortfall = 'busy'
    for at = 1, #slots, SLOT_BYTES do
      local _, last, amount = struct.unpack(SLOT, slots, at)
      excess = excess - amount
      if excess <= 0 then
        status.shortfall, status.fits_at = 'until', last + check.span
        break
      end
    end
  end
  return status
end

function take.window(check, status)
  if check.amount > 0 then
    status.remaining, status.resets_at = math.max(status.remaining - check.amount, 0), input.now + check.span
  end
  if check.is_estimate then return hold(check, check.name, check.amount) end
  add_to_window(check.name, check.span, check.amount)
  if check.ad_hoc_set and check.amount > 0 then
    call('ZADD', prefix .. check.ad_hoc_set, integer(status.resets_at), check.name)
    call('EXPIRE', prefix .. check.ad_hoc_set, 367 * 86400)
  end
end

function read.concurrency(check)
  local free = check.limit - held(check.name)
  return {remaining = math.max(free, 0), shortfall = free <= 0 and 'busy'}
end

function take.concurrency(check)
  hold(check, check.name, 1)
end

function read.credits(check)
  local balance = load_balance(check)
  if not balance then return nil end
  return {remaining = balance.remaining, shortfall = balance.remaining < check.cost and 'spent', counter = balance}
end

function take.credits(check, status)
  change_balance(status.counter, -check.cost)
  status.remaining = status.counter.remaining
end

function read.budget(check)
  local stored = load_budget(check)
  if not stored or stored.mark then return nil end
  local bucket, spent = bucket_for(stored, check, input.user)
  local left, worst_case = math.max(check.usd - (spent or 0), 0), check.is_hard and input.worst_case
  local free = math.max(left - held(check.name .. ':' .. bucket), 0)
  if not worst_case then
    return {remaining = left == 0 and 0 or free, shortfall = left == 0 and 'spent'}
  elseif worst_case.min_cost <= free then
    return {remaining = free, counter = stored, bucket = bucket, is_new = not spent}
  elseif worst_case.min_cost <= left then
    return {remaining = left, shortfall = 'busy'}
  end
  local is_exhausted = worst_case.min_cost_for_any_input > left and (spent or 0) >= left
  if is_exhausted and not input.is_dry_run and (stored.exhausted or -1) < check.usd then
    call('HSET', stored.key, 'exhausted', integer(check.usd))
  end
  return {remaining = left, shortfall = 'spent'}
end

function take.budget(check, status, cost)
  if not check.is_hard or check.is_duplicate or cost == 0 then return end
  if status.is_new then charge(status.counter, check, input.user, 0) end
  hold(check, check.name .. ':' .. status.bucket, cost)
end

-- Returns the cost to reserve, and the lowered output cap if one is needed. Mirrors `WorstCase::fit`.
local function fit(worst_case, available)
  if not worst_case or not available then return 0, false end
  if worst_case.full_cost <= available then return worst_case.full_cost, false end
  local half = math.floor((available - worst_case.fixed) * 1e6 / math.max(worst_case.per_million_output, 1) / 2)
  local cap = math.min(math.max(half, worst_case.min_cap), worst_case.max_cap)
  return worst_case.fixed + math.ceil(worst_case.per_million_output * cap / 1e6), cap
end

-- Grants every check or none. Returns false if a counter must be rebuilt first.
function operations.reserve()
  local statuses, fits, available = {}, true, nil
  for index, check in ipairs(input.checks) do
    local status = read[check.kind](check)
    if not status then return false end
    check.index, statuses[index], fits = index - 1, status, fits and not status.shortfall
    if check.is_hard then available = math.min(available or math.huge, status.remaining) end
  end
  local cost, cap = fit(fits and input.worst_case, available)
  for index, status in ipairs(statuses) do
    local check = input.checks[index]
    if fits and not input.is_dry_run then take[check.kind](check, status, cost) end
    statuses[index] = {status.remaining, status.resets_at or false, status.shortfall or false, status.fits_at or 0}
  end
  return {statuses, fits and {cost, cap}}
end

function operations.settle()
  for _, budget in ipairs(input.budgets) do
    local stored = load_budget(budget)
    -- A missing counter will get this cost from the store when it is rebuilt. One that is being rebuilt may
    -- or may not, so the cost is kept under its batch number for `seed_budget` to decide.
    if stored and stored.mark then
      local field = table.concat({'pending', node, integer(input.batch), input.user}, ':')
      call('HINCRBYFLOAT', stored.key, field, integer(input.cost))
    elseif stored then
      charge(stored, budget, input.user, input.cost)
    end
  end
  for _, window in ipairs(input.windows) do
    add_to_window(window[1], window[2], input.tokens)
  end
  for _, release in ipairs(input.releases) do
    add_held(node, release[1], -release[2])
  end
end

local function refund_window(check)
  local used, slots = load_window(check.name, check.span)
  for at = 1, #slots, SLOT_BYTES do
    local first, last, amount = struct.unpack(SLOT, slots, at)
    if amount >= check.amount and last >= input.now and first - input.now <= check.span / SLOTS then
      local rest = amount > check.amount and struct.pack(SLOT, first, last, amount - check.amount) or ''
      slots = slots:sub(1, at - 1) .. rest .. slots:sub(at + SLOT_BYTES)
      return save_window(check.name, check.span, used - check.amount, slots)
    end
  end
end

-- Here `input.now` is when the reservation was granted.
function operations.refund()
  for _, check in ipairs(input.checks) do
    local balance = check.kind == 'credits' and load_balance(check)
    if balance and balance.set_at == check.set_at and balance.filled_at <= input.now then
      change_balance(balance, check.cost)
    elseif check.kind == 'window' and not check.is_estimate then
      refund_window(check)
    end
  end
end

