-- Leases go by Redis's own clock, in milliseconds.
local function clock()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function remove_node(gone)
  local fields = call('HGETALL', held_by(gone))
  for at = 1, #fields, 2 do add_held(gone, fields[at], -fields[at + 1]) end
  call('HDEL', STATE, 'node:' .. gone)
end

local function renew_lease(answered)
  local now = clock()
  call('HSET', STATE, 'node:' .. node, table.concat({whole(now), whole(now + input.lease), answered}, ' '))
end

-- Removes the nodes whose leases have lapsed, and gives the others.
local function sweep()
  local fields, now, nodes = call('HGETALL', STATE), clock(), {}
  for at = 1, #fields, 2 do
    local name = fields[at]:match('^node:(.*)')
    local seen, lapses, answered = fields[at + 1]:match('^(%d+) (%d+) (%d+)$')
    if name and tonumber(lapses) < now then
      remove_node(name)
    elseif name then
      nodes[name] = {silence = now - seen, answered = tonumber(answered)}
    end
  end
  return nodes
end

local function begin_epoch(nodes)
  for name in pairs(nodes) do
    call('UNLINK', held_by(name))
    -- It stays known, so that it is waited for. It finds that the epoch has changed, and joins.
    call('HSET', STATE, 'node:' .. name, (call('HGET', STATE, 'node:' .. name):gsub('%d+$', '0')))
  end
  call('UNLINK', HELD)
  call('HSET', STATE, 'epoch', input.fresh_epoch, 'mark', 0, 'settles_at', whole(clock() + input.grace))
end

-- With no node left, nobody would know if Redis had been restored from an old copy.
function operations.join()
  local nodes, current = sweep(), call('HGET', STATE, 'epoch')
  local has_lapsed = epoch ~= '' and not nodes[node] and current == epoch
  if input.has_doubt or has_lapsed or not current or not next(nodes) then begin_epoch(nodes) end
  remove_node(node)
  for counter, amount in pairs(input.held) do add_held(node, counter, amount) end
  renew_lease(0)
  return call('HGET', STATE, 'epoch')
end

-- Gives the epoch, its latest mark, and the latest that all nodes have answered.
function operations.beat()
  renew_lease(input.epoch == epoch and input.answered or 0)
  local mark, settles_at = unpack(call('HMGET', STATE, 'mark', 'settles_at'))
  -- Until then, a node that Redis has forgotten may still be on its way back.
  local answered = clock() < tonumber(settles_at) and 0 or tonumber(mark)
  for _, it in pairs(sweep()) do
    if it.silence < input.longest_silence then answered = math.min(answered, it.answered) end
  end
  return {{epoch, tonumber(mark)}, answered}
end

function operations.leave()
  remove_node(node)
  if input.has_doubt then begin_epoch(sweep()) end
end

if operation ~= 'join' and operation ~= 'leave' then
  local current, lease = unpack(call('HMGET', STATE, 'epoch', 'node:' .. node))
  if current ~= epoch or not lease then return false end
end
local result = operations[operation]()
return {result or false, granted, balances}
