-- The subjects by how full their fullest budget was when it was last read.
local FULLEST = prefix .. 'fullest'

local function start_over(name, ...)
  call('UNLINK', prefix .. name)
  call('HSET', prefix .. name, 'epoch', epoch, ...)
  call('EXPIRE', prefix .. name, KEPT_SECONDS)
end

-- A budget that has just been added, whose tally may be left from long ago.
function operations.void()
  for _, budget in ipairs(input.budgets) do call('UNLINK', prefix .. budget.name) end
end

-- A subject that has just been made, and so has no past.
function operations.open()
  for _, budget in ipairs(input.budgets) do start_over(budget.name, 'start', whole(budget.start)) end
  for _, credits in ipairs(input.credits) do
    start_over(credits.name, 'set_at', -1, 'remaining', 0, 'as_of', 0, 'filled_at', 0)
  end
end

-- Marks what is to be rebuilt, and gives the mark of each, or nothing for one that is sound.
-- The store may be read once every node has answered that mark, by writing what it had until then.
function operations.mark()
  local marks, new = {}, nil
  local function mark_of(meter, start)
    local own_epoch, mark = unpack(call('HMGET', prefix .. meter.name, 'epoch', 'mark'))
    if own_epoch ~= epoch then
      new = new or call('HINCRBY', STATE, 'mark', 1)
      start_over(meter.name, 'mark', new, 'start', whole(start))
      mark = new
    end
    marks[#marks + 1] = tonumber(mark) or false
  end
  for _, budget in ipairs(input.budgets) do
    load_tally(budget)
    mark_of(budget, budget.start)
  end
  for _, credits in ipairs(input.credits) do mark_of(credits, 0) end
  return marks
end

local function seed_tally(budget)
  local tally = load_tally(budget)
  if not tally or tonumber(tally.mark) ~= budget.mark then return end
  local fields = call('HGETALL', tally.key)
  start_over(budget.name, 'start', call('HGET', tally.key, 'start'))
  for _, pot in ipairs(budget.pots) do charge(tally, budget, pot[1], pot[2]) end
  for at = 1, #fields, 2 do
    local writer, batch, user = fields[at]:match('^pending:([^:]+):(%d+):(.*)$')
    if writer and tonumber(batch) > (input.batches[writer] or 0) then
      charge(tally, budget, user, tonumber(fields[at + 1]))
    end
  end
end

function operations.seed()
  if input.epoch ~= epoch then return end
  for _, budget in ipairs(input.budgets) do seed_tally(budget) end
  for _, it in ipairs(input.credits) do
    local own_epoch, mark = unpack(call('HMGET', prefix .. it.name, 'epoch', 'mark'))
    if own_epoch == epoch and tonumber(mark) == it.mark then
      start_over(it.name, 'set_at', whole(it.set_at), 'remaining', whole(it.remaining),
        'as_of', whole(it.as_of), 'filled_at', whole(it.as_of))
    end
  end
end

function operations.read()
  local tallies, credits, used = {}, {}, {}
  for index, budget in ipairs(input.budgets) do
    local tally = load_tally(budget)
    tallies[index] = false
    if tally and not tally.mark then
      local pot = budget.per_user and call('HGET', tally.key, 'fullest') or SHARED_POT
      local spent = tonumber(call('HGET', tally.key, 'spent:' .. pot)) or 0
      local is_exhausted = (tally.exhausted or -1) >= budget.usd
      tallies[index] = {pot, spent, held(budget.name .. ':' .. pot), is_exhausted and 1 or 0}
      local part = is_exhausted and 1 or spent / math.max(budget.usd, 1)
      used[budget.subject] = math.max(used[budget.subject] or 0, part)
      call('EXPIRE', tally.key, KEPT_SECONDS)
    end
  end
  for subject, part in pairs(used) do call('ZADD', FULLEST, part, subject) end
  for index, it in ipairs(input.credits) do
    local balance = load_balance(it)
    credits[index] = balance and {it.subject, balance.set_at, balance.remaining, math.max(balance.as_of, input.now)}
      or false
    if balance then call('EXPIRE', balance.key, KEPT_SECONDS) end
  end
  return {tallies, credits}
end

function operations.fullest()
  for _, subject in ipairs(input.gone) do call('ZREM', FULLEST, subject) end
  return call('ZREVRANGE', FULLEST, 0, input.count - 1)
end

