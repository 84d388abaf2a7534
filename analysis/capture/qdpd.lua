-- The rest of this file is the same for every plan. It follows qdpd's docs/formats.md, and runs on Lua 5.2 to 5.4.
--
-- Each packet is parsed once, in capture order, into a list of messages, which are cached and displayed on demand.
-- Where the capture leaves any doubt about a frame's contents, the frame is marked as undecoded.
--
-- The `plan` table above describes a run's links (`ends`, `starts`), or nodes with no coordinator (`wire`). A link's
-- `first` is the index of its first frame, and `starts` has every such index. Uncertain fields are omitted.

plan.ends, plan.starts = plan.ends or {}, plan.starts or {}

local floor = math.floor

local function decimal(number)
    return string.format("%.0f", number)
end

-- Returns how many bits it takes to tell this many values apart.
local function width(values)
    local bits = 0
    while 2 ^ bits < values do
        bits = bits + 1
    end
    return bits
end

local function big_endian(bytes)
    local number = 0
    for at = 1, #bytes do
        number = 256 * number + bytes:byte(at)
    end
    return number
end

-- Returns the table under this key, which is created if there is none.
local function child(parent, key)
    parent[key] = parent[key] or {}
    return parent[key]
end

-- Returns the positions, from 0, of the set bits in a little-endian bitmap.
local function set_bits(bitmap)
    local positions = {}
    for at = 0, 8 * #bitmap - 1 do
        if floor(bitmap:byte(floor(at / 8) + 1) / 2 ^ (at % 8)) % 2 == 1 then
            positions[#positions + 1] = at
        end
    end
    return positions
end

-- What is known of the capture so far. It is cleared whenever Wireshark reads a capture afresh.
local state

---------------------------------------------------------------------------------------------------------------------
-- Frames: from bytes to codes.

local MALFORMED = {}

local function require_that(holds)
    if not holds then
        error(MALFORMED)
    end
end

local Bits = {}
Bits.__index = Bits

local BINARY = {}
for byte = 0, 255 do
    local digits = ""
    for place = 7, 0, -1 do
        digits = digits .. decimal(floor(byte / 2 ^ place) % 2)
    end
    BINARY[string.char(byte)] = digits
end

-- Zeros are appended, since the arithmetic decoder reads up to 32 bits past the end.
function Bits.new(bytes)
    return setmetatable({ digits = bytes:gsub(".", BINARY) .. string.rep("0", 32), used = 0 }, Bits)
end

function Bits:take(count)
    self.used = self.used + count
    require_that(self.used <= #self.digits)
    return tonumber("0" .. self.digits:sub(self.used - count + 1, self.used), 2)
end

-- Takes a big-endian float of 4 or 8 bytes. Returns it, and its bytes.
function Bits:float(size)
    local bytes = ""
    for _ = 1, size do
        bytes = bytes .. string.char(self:take(8))
    end
    local value = Struct.unpack(size == 4 and ">f" or ">d", bytes)
    require_that(value - value == 0) -- That fails for NaN and infinity.
    return value, bytes
end

local LEVELS, CODE_BITS = plan.levels, width(plan.levels)

local function code_of_rank(rank)
    require_that(rank < LEVELS)
    local centre = floor(LEVELS / 2)
    return rank % 2 == 1 and centre - (rank + 1) / 2 or centre + rank / 2
end

-- Each packing reads `count` codes. The arithmetic packing also takes and returns its probability model.
local packings = {}

function packings.float64(bits, count)
    local codes = {}
    for i = 1, count do
        local value, bytes = bits:float(8)
        codes[i] = { value = value, pattern = UInt64.decode(bytes, false) }
    end
    return codes
end

function packings.fixed(bits, count)
    local codes = {}
    for i = 1, count do
        codes[i] = bits:take(CODE_BITS)
        require_that(codes[i] < LEVELS)
    end
    return codes
end

-- A block's integer may be too long for a Lua number, so it is built up as digits, a few bits at a time.
function packings.radix(bits, count)
    local codes, block = {}, count <= #plan.block_bits and count or plan.block_codes
    for first = 1, count, block do
        local last = math.min(first + block - 1, count)
        for i = first, last do
            codes[i] = 0
        end
        local left = plan.block_bits[last - first + 1]
        while left > 0 do
            local step = math.min(left, 53 - CODE_BITS)
            local carry = bits:take(step)
            for i = last, first, -1 do
                local sum = codes[i] * 2 ^ step + carry
                codes[i] = math.fmod(sum, LEVELS)
                carry = (sum - codes[i]) / LEVELS
            end
            require_that(carry == 0)
            left = left - step
        end
    end
    return codes
end

function packings.prefix(bits, count)
    local codes = {}
    for i = 1, count do
        local ones = 0
        while ones < CODE_BITS and bits:take(1) == 1 do
            ones = ones + 1
        end
        local first = floor(2 ^ (ones - 1))
        codes[i] = code_of_rank(first + bits:take(width(math.min(first, LEVELS - first))))
    end
    return codes
end

function packings.arithmetic(bits, count, model)
    local HALF, QUARTER = 2 ^ 31, 2 ^ 30
    local questions, chances, ranks, codes = math.min(8, LEVELS - 1), {}, {}, {}
    for key, chance in pairs(model.chances) do
        chances[key] = chance
    end
    local low, high, value = 0, 2 ^ 32 - 1, bits:take(32)

    local function is_yes(key)
        local chance = chances[key] or 32768
        local split = low + floor((high - low + 1) * (65536 - chance) / 65536)
        local yes = value >= split
        if yes then
            low = split
        else
            high = split - 1
        end
        if key then
            chances[key] = chance + floor(((yes and 64512 or 1024) - chance) / 32)
        end
        while high < HALF or low >= HALF or (low >= QUARTER and high < 3 * QUARTER) do
            local offset = high < HALF and 0 or low >= HALF and HALF or QUARTER
            low, high, value = 2 * (low - offset), 2 * (high - offset) + 1, 2 * (value - offset) + bits:take(1)
        end
        return yes
    end

    for i = 1, count do
        local place = count <= 4 and i - 1 or 0
        local context = #model.ranks == count and math.min(model.ranks[i], 3) or 0
        local rank, excess = 0, 0
        while rank < questions and is_yes(32 * place + 8 * context + rank) do
            rank = rank + 1
        end
        for _ = 1, rank == questions and width(LEVELS - questions) or 0 do
            excess = 2 * excess + (is_yes() and 1 or 0)
        end
        ranks[i], codes[i] = rank + excess, code_of_rank(rank + excess)
    end
    require_that(floor(value / QUARTER) == (low < QUARTER and 1 or 2))
    bits.used = bits.used - 30 -- Of the 32 bits that were read ahead, two end the codes.
    return codes, { chances = chances, ranks = ranks }
end

local FIRST_MODEL = { chances = {}, ranks = {} }

-- Returns the coordinates, from 1, that a sparse vector holds, or nil if the vector is dense.
local function read_indices(bits, size, fixed_count)
    local indices, index_bits, are_flags = {}, math.max(1, width(size)), nil
    if fixed_count then
        are_flags = fixed_count * index_bits > size
    else
        are_flags = bits:take(1) == 1
    end
    if are_flags then
        for index = 1, size do
            if bits:take(1) == 1 then
                indices[#indices + 1] = index
            end
        end
        require_that(#indices == (fixed_count or #indices))
        return indices
    end
    local count = fixed_count or bits:take(width(size + 2))
    if count == size + 1 then
        return nil
    end
    for i = 1, count do
        indices[i] = bits:take(index_bits) + 1
        require_that(indices[i] <= size)
    end
    return indices
end

-- Reads a frame that holds the vectors with these names. Returns the vectors, all their codes, and the next model.
local function read_frame(bytes, layout, names, model)
    local bits, vectors, present, total = Bits.new(bytes), {}, {}, 0
    bits:take(2)
    for i, name in ipairs(names) do
        vectors[i] = { name = name, side = {}, count = 0, is_silent = layout.may_be_silent and bits:take(1) == 0 }
        if not vectors[i].is_silent then
            present[#present + 1] = vectors[i]
        end
    end
    for _, vector in ipairs(present) do
        for i = 1, layout.side_floats do
            vector.side[i] = bits:float(4)
        end
    end
    for _, vector in ipairs(present) do
        local size, fixed_count = layout.sizes[vector.name], layout.codes_sent and layout.codes_sent[vector.name]
        vector.indices = layout.has_indices and read_indices(bits, size, fixed_count)
        vector.count = vector.indices and #vector.indices or fixed_count or size
        vector.is_drawn = not vector.indices and vector.count < size -- As by rand-k, which sends no indices.
        total = total + vector.count
    end
    local codes, next_model = {}, nil
    if total > 0 then
        codes, next_model = packings[plan.packing](bits, total, model)
    end
    require_that(#bytes == math.ceil(bits.used / 8) and not bits.digits:find("1", bits.used + 1))
    return { vectors = vectors, codes = codes }, next_model or model
end

---------------------------------------------------------------------------------------------------------------------
-- Streams: a frame carries only the low bits of its index, so the full index is inferred from earlier frames.

local IS_BROADCAST, IS_ACKNOWLEDGED = plan.layout.streams == "broadcast", plan.layout.streams == "acknowledged"
local REMEMBERS = IS_BROADCAST and plan.packing == "arithmetic"
local MODULUS = IS_ACKNOWLEDGED and 256 or 4

local Stream = {}
Stream.__index = Stream

-- `first` is the index, from 0, of the stream's first frame. If it is nil, the indices are only lower bounds.
function Stream.new(sender, receiver, first)
    local layout = (plan.link_layouts[sender] or {})[receiver] or plan.layout
    local stream = { sender = sender, layout = layout, first = first, frames = {}, pieces = {}, models = {} }
    if first then
        stream.newest = first - 1
        stream.models[first] = first == 0 and FIRST_MODEL or child(state.checkpoints, sender)[first]
    end
    return setmetatable(stream, Stream)
end

-- Forgets the stream's frame numbering, after a gap in the capture that is too long to count across.
function Stream:lose_place()
    self.first, self.frames, self.pieces, self.models = nil, {}, {}, {}
    self.newest = nil
end

-- Returns the index of a body's frame: of all indices with matching low bits, the one nearest the newest frame's.
function Stream:index_of(body)
    local low = IS_ACKNOWLEDGED and (body:byte() - 1) % 256 or floor(body:byte() / 64)
    local least = self.newest and self.newest - (MODULUS / 2 - 1) or 0
    return least + (low - least) % MODULUS
end

-- Returns the round of the frame with this index, and the names of its vectors.
function Stream:exchange(index)
    local first, later = self.layout.first_round, self.layout.later_rounds
    if index < #first then
        return 0, first[index + 1]
    end
    return floor((index - #first) / #later) + 1, later[(index - #first) % #later + 1]
end

-- Decodes a frame. If its index is only a lower bound, every possible exchange is tried, and exactly one must fit.
function Stream:decode(index)
    local frame, model = self.frames[index], FIRST_MODEL
    if REMEMBERS then
        model = self.models[index]
    end
    if not model then
        frame.undecoded = "its arithmetic code builds on a frame that the capture lacks"
        return
    end
    local tried, readings, next_model = {}, {}, nil
    local laps = self.first and 0 or #self.layout.first_round + #self.layout.later_rounds
    for candidate = index, index + laps * MODULUS, MODULUS do
        local _, names = self:exchange(candidate)
        if names and not tried[table.concat(names, "\0")] then
            tried[table.concat(names, "\0")] = true
            local fits, reading, after = pcall(read_frame, frame.bytes, self.layout, names, model)
            if fits then
                readings[#readings + 1], next_model = reading, after
            elseif reading ~= MALFORMED then
                error(reading)
            end
        end
    end
    if #readings ~= 1 then
        frame.undecoded = #readings == 0 and "it does not fit the plan" or "it is not known which vectors it holds"
        return
    end
    frame.vectors, frame.codes, frame.undecoded = readings[1].vectors, readings[1].codes, nil
    if REMEMBERS then
        self.models[index], self.models[index + 1] = nil, next_model
        if plan.starts[index + 1] then
            child(state.checkpoints, self.sender)[index + 1] = next_model
        end
        if self.frames[index + 1] then -- That frame overtook this one.
            self:decode(index + 1)
        end
    end
end

-- Stores a fragment. Returns the reassembled bytes once all fragments up to the last have arrived.
local function join(pieces, message, bytes)
    pieces[message.piece] = { bytes = bytes, is_last = message.is_last }
    local parts = {}
    for index = 0, math.huge do
        if not pieces[index] then
            return nil
        end
        parts[#parts + 1] = pieces[index].bytes
        if pieces[index].is_last and index >= message.piece then
            return table.concat(parts)
        end
    end
end

-- Reads a frame with any acknowledgement or piece header. `missed` packets before it may be absent from the capture.
function Stream:read(message, body, has_pieces, missed)
    local header_bytes = (IS_ACKNOWLEDGED and 3 or 0) + (has_pieces and 3 or 0)
    if #body <= header_bytes then
        message.undecoded = "it is too short"
        return
    end
    local index, bytes = self:index_of(body), body:sub(header_bytes + 1)
    if self.newest and (index < (self.first or index) or index + MODULUS <= self.newest + 1 + missed) then
        self:lose_place()
        index = self:index_of(body)
    end
    local newest = self.newest or index
    self.newest, message.count = math.max(newest, index), index % 4
    self.frames[index - MODULUS], self.pieces[index - MODULUS] = nil, nil
    message.kind = message.request and "request" or index < newest and "repeat" or "frame"
    if IS_ACKNOWLEDGED then
        message.sequence, message.acknowledged, message.base = body:byte(1, 3)
    end
    if has_pieces then
        local header = big_endian(body:sub(header_bytes - 2, header_bytes))
        if IS_ACKNOWLEDGED then
            message.piece, message.is_last = floor(header / 2), header % 2 == 1
        else
            message.piece, message.is_last = header % 2 ^ 21, floor(header / 2 ^ 21) % 2 == 1
        end
        if message.request then
            message.asked, message.missing = big_endian(bytes:sub(1, 3)), set_bits(bytes:sub(4))
            message.first_missing, message.piece = message.piece, nil
            return
        end
        bytes = join(child(self.pieces, index), message, bytes)
        if not bytes then
            message.kind = "piece"
            return
        end
    end
    local earlier = self.frames[index]
    if earlier and earlier.bytes ~= bytes then -- A frame is never changed, so some are missing from the capture.
        self:lose_place()
        index, earlier = self:index_of(body), nil
        self.newest, message.kind = index, message.request and "request" or "frame"
    end
    if earlier then
        message.kind = message.request and "request" or "repeat"
    else
        self.frames[index] = { bytes = bytes }
        self:decode(index)
    end
    message.frame = self.frames[index]
    if self.first then
        message.number, message.round = index + 1, IS_BROADCAST and self:exchange(index) or nil
    end
end

-- Reads a body that starts with the flag of a retransmit request.
function Stream:read_flagged(message, body, has_pieces, missed)
    if #body < 2 or body:byte() > 1 then
        message.undecoded = "it does not fit the plan"
        return
    end
    message.request = body:byte() == 1
    self:read(message, body:sub(2), has_pieces, missed)
end

---------------------------------------------------------------------------------------------------------------------
-- A run's links over UDP. The tag is not checked, since its key is secret.

local function read_datagram(bytes, destination)
    local message = { sender = big_endian(bytes:sub(1, 2)), counter = big_endian(bytes:sub(3, 6)), trailer = 4 }
    local link = plan.ends[destination][message.sender]
    if not link or #bytes <= 10 then
        return { undecoded = "it is from no neighbour" }
    end
    message.receiver = link.receiver
    if link.is_encrypted or link.is_encrypted == nil or not link.header_bytes or not link.receiver then
        message.kind = link.is_encrypted and "encrypted" or nil
        message.undecoded = not link.is_encrypted and "the run used this port in several ways" or nil
        return message
    end
    local flow, counter, tag = child(child(state.flows, destination), message.sender), message.counter, bytes:sub(-4)
    local seen = child(flow, "tags")[counter]
    if seen == tag then
        message.kind = "duplicate"
        return message
    end
    local stream, missed = flow.stream, counter - (flow.counter or 0) - 1
    if missed < 0 and not seen and counter > flow.earliest then -- The datagram arrived out of order.
        stream = Stream.new(message.sender, link.receiver)
    else
        if not stream or missed < 0 then -- A counter that starts again belongs to a new epoch.
            stream = Stream.new(message.sender, link.receiver, not stream and link.first or nil)
            flow.stream, flow.tags, flow.earliest = stream, {}, counter
        end
        flow.counter = counter
    end
    flow.tags[counter] = tag
    local has_pieces = link.header_bytes > (IS_ACKNOWLEDGED and 10 or 7)
    stream:read_flagged(message, bytes:sub(7, -5), has_pieces, missed)
    return message
end

---------------------------------------------------------------------------------------------------------------------
-- A run's links over ZeroMQ, whose wire protocol is ZMTP 3.
--
-- Segments are put in order here, by a postdissector. Wireshark's own reassembly would hide retransmitted segments,
-- and would not tell where the capture has a gap.

local GREETING_BYTES, LONG, COMMAND, MOST_WAITING = 64, 2, 4, 100

-- Returns the flags, the body's start and the end of the message at `start`, or nothing if none can start there.
local function zmtp_message(bytes, start)
    local flags = bytes:byte(start)
    if flags == 255 then
        return COMMAND, start, start + GREETING_BYTES - 1
    elseif flags == 0 or flags == LONG or flags == COMMAND or flags == COMMAND + LONG then
        local body = start + (flags % COMMAND == LONG and 9 or 2)
        local size = body - 1 <= #bytes and big_endian(bytes:sub(start + 1, body - 1)) or 1
        if size > 0 and size < 2 ^ 32 then
            return flags, body, body + size - 1
        end
    end
end

-- Tells whether a segment after a gap starts on a boundary: with a greeting, a long message, or only whole messages.
local function begins_message(bytes)
    if bytes:find("^\255........\127") or bytes:find("^\2\0\0\0\0\0") then
        return true
    end
    local start = 1
    while start <= #bytes do
        local flags, _, last = zmtp_message(bytes, start)
        if not flags or bytes:byte(start) == 255 then
            return false
        end
        start = last + 1
    end
    return start == #bytes + 1
end

local Connection = {}
Connection.__index = Connection

function Connection.new(link)
    return setmetatable({ link = link, waiting = {}, reached = 0, acknowledged = 0 }, Connection)
end

function Connection:read_message(message, body)
    local link = self.link
    if link.is_encrypted or self.is_encrypted or (link.is_encrypted == nil and body:find("^\7MESSAGE")) then
        message.kind = "encrypted"
    elseif not link.sender or not link.header_bytes then
        message.undecoded = "the run used this port in several ways"
    else
        if not IS_BROADCAST then
            local topic_bytes = math.ceil(width(#plan.names + 1) / 8)
            message.receiver, body = big_endian(body:sub(1, topic_bytes)), body:sub(topic_bytes + 1)
        end
        -- After a reconnection the link's stream continues, if the capture holds the start of the new connection.
        local streams = link.name and self.has_greeted and state.streams or self
        local key = link.name or "stream"
        self.stream = self.stream
            or streams[key]
            or Stream.new(link.sender, message.receiver, self.has_greeted and link.first or nil)
        streams[key] = self.stream
        local read = link.header_bytes > 0 and Stream.read_flagged or Stream.read
        read(self.stream, message, body, false, 0)
    end
end

function Connection:lose_place()
    self.unread, self.has_greeted = nil, false
    if self.stream then
        self.stream:lose_place()
    end
end

-- Reads the sender's next bytes. `unread` holds the start of a message, and is nil while no boundary is known.
function Connection:take(bytes, messages, is_this_packet)
    if not self.unread and not begins_message(bytes) then
        messages[#messages + 1] = { undecoded = "the capture lacks the start of this message" }
        return
    end
    local unread, start = (self.unread or "") .. bytes, 1
    while start <= #unread do
        local flags, body, last = zmtp_message(unread, start)
        if not flags then
            messages[#messages + 1] = { undecoded = "it is not a message of qdpd" }
            return self:lose_place()
        elseif last > #unread then
            break
        end
        local message = { receiver = self.link.receiver, trailer = is_this_packet and #unread - last or nil }
        if unread:byte(start) == 255 then
            self.has_greeted, self.is_encrypted = true, unread:sub(start + 12, start + 16) == "CURVE"
        end
        if flags >= COMMAND then
            message.kind = "handshake"
        else
            self:read_message(message, unread:sub(body, last))
        end
        messages[#messages + 1], start = message, last + 1
    end
    self.unread = unread:sub(start)
end

-- Converts a sequence number to a byte offset in the sender's stream, allowing for wraparound.
function Connection:offset(sequence)
    self.origin = self.origin or sequence
    return self.reached + (sequence - self.origin - self.reached + 2 ^ 31) % 2 ^ 32 - 2 ^ 31
end

-- Takes a segment from the sender, and returns the messages that it completes.
function Connection:add(sequence, length, bytes)
    local messages, waiting = {}, self.waiting
    local segment = { offset = self:offset(sequence), length = length, bytes = bytes }
    if segment.offset + length <= self.reached then
        return { { kind = "duplicate" } }
    end
    waiting[#waiting + 1] = segment
    table.sort(waiting, function(a, b)
        return a.offset < b.offset
    end)
    -- A gap will never be filled if the receiver has acknowledged it, since then only the capture missed it.
    while waiting[1] and (waiting[1].offset <= math.max(self.reached, self.acknowledged) or #waiting > MOST_WAITING) do
        local first = table.remove(waiting, 1)
        if first.offset > self.reached or #first.bytes < first.length then
            self:lose_place()
        end
        if #first.bytes < first.length then
            messages[#messages + 1] = { undecoded = "the capture's snap length has cut it" }
        elseif first.offset + first.length > self.reached then
            self:take(first.bytes:sub(math.max(0, self.reached - first.offset) + 1), messages, first == segment)
        end
        self.reached = math.max(self.reached, first.offset + first.length)
    end
    return messages[1] and messages or { { kind = waiting[1] and "early" or "segment" } }
end

---------------------------------------------------------------------------------------------------------------------
-- Nodes with no coordinator. The seed of their packets' CRC is a hash of the plan, and guards only against accidents.

local wire, TOP_LEVEL = plan.wire, 4

local function crc16(bytes, crc)
    for at = 1, #bytes do
        crc = bit.bxor(crc, 256 * bytes:byte(at))
        for _ = 1, 8 do
            crc = crc >= 0x8000 and bit.bxor(2 * crc - 0x10000, 0x1021) or 2 * crc
        end
    end
    return crc
end

local function crc32(bytes, crc)
    crc = bit.bnot(crc)
    for at = 1, #bytes do
        crc = bit.bxor(crc, bytes:byte(at))
        for _ = 1, 8 do
            crc = crc % 2 == 1 and bit.bxor(bit.rshift(crc, 1), 0xEDB88320) or bit.rshift(crc, 1)
        end
    end
    return bit.bnot(crc)
end

local function as_bytes(number, size)
    return size == 0 and "" or as_bytes(floor(number / 256), size - 1) .. string.char(number % 256)
end

-- Returns the packet's sender and flags if its CRC is valid. `unsent` are bytes that the CRC covers but are not sent.
local function origin_of(packet, unsent)
    local size = wire.check_bytes
    local crc = (size == 2 and crc16 or crc32)(unsent .. packet:sub(1, -size - 1), wire.seed)
    return wire.origins[bit.bxor(crc, big_endian(packet:sub(-size))) % 256 ^ size]
end

local function head_and_body(packet)
    local content = packet:sub(wire.length_bytes + 1, -wire.check_bytes - 1)
    return big_endian(content:sub(1, wire.head_bytes)), content:sub(wire.head_bytes + 1)
end

local function node_stream(node, sender, receiver)
    local streams, first = child(node, "streams"), state.begun[node.epoch] and not node.is_late and 0 or nil
    streams[receiver] = streams[receiver] or Stream.new(sender, receiver, first)
    return streams[receiver]
end

-- Except on a bus, the CRC covers the epoch and the full frame number. So a match also gives the frame's index.
local function match_frame(packet, body, nodes)
    for sender, node in pairs(nodes) do
        for _, receiver in ipairs(node.epoch and (IS_BROADCAST and { 0 } or plan.neighbours[sender]) or {}) do
            local stream = node_stream(node, sender, receiver)
            for _, laps in ipairs({ 0, 1, -1, 2, -2, 3, 4 }) do
                local index = stream:index_of(body) + laps * MODULUS
                local number = as_bytes(index + (IS_ACKNOWLEDGED and 1 or 0), 8)
                local origin = origin_of(packet, as_bytes(node.epoch, 4) .. number .. as_bytes(receiver, 4))
                if origin and origin.sender == sender then
                    stream.first, stream.models[0] = 0, FIRST_MODEL
                    stream.newest = laps == 0 and stream.newest or index
                    return origin, receiver
                end
            end
        end
    end
end

local function read_hello(message, body, nodes)
    local sender, epoch = message.sender, big_endian(body:sub(1, 4))
    local node = nodes[sender]
    if node.epoch ~= epoch then
        -- If the capture has frames from before a node's first hello, they may or may not be of the same epoch.
        nodes[sender] = { epoch = epoch, is_late = not node.epoch and node.streams ~= nil }
        state.begun[epoch] = state.begun[epoch] or node.epoch ~= nil
    end
    message.hears = {}
    for i, position in ipairs(set_bits(body:sub(5))) do
        message.hears[i] = plan.neighbours[sender][position + 1]
    end
end

-- `nodes` holds what is known of each sender on this bus, or between these two ports. Returns nil if the check fails.
local function read_node_packet(packet, nodes, message)
    local head, body = head_and_body(packet)
    local kind, origin, receiver = wire.kinds[head], nil, 0
    local size = wire.body_bytes[head] or (wire.is_bus and wire.length_bytes == 0 and wire.frame_body_bytes) or #body
    if body == "" or #body ~= size or not (kind or head <= TOP_LEVEL * #plan.names) then
        return nil
    elseif wire.length_bytes == 1 and packet:byte() ~= (wire.head_bytes + #body) % 256 then
        return nil
    elseif wire.is_bus or kind then
        origin = origin_of(packet, "")
    else
        origin, receiver = match_frame(packet, body, nodes)
    end
    if not origin or (message and (origin.sender ~= message.sender or kind == "piece")) then
        return nil
    end
    message = message or { sender = origin.sender, goes_on = origin.goes_on, trailer = wire.check_bytes }
    message.kind, message.request = kind, origin.is_request
    local node = child(nodes, origin.sender)
    if kind == "piece" then
        message.piece, message.is_last = floor(body:byte() / 2), body:byte() % 2 == 1
        read_node_packet(join(child(node, "pieces"), message, body:sub(2)) or "", nodes, message)
    elseif kind == "hello" then
        read_hello(message, body, nodes)
    elseif kind then
        message.crc = big_endian(body:sub(1, 4))
    else
        if wire.is_bus and not IS_BROADCAST then
            receiver, body = body:byte() + 1, body:sub(2)
        end
        message.vote, message.receiver = head, receiver > 0 and receiver or nil
        node_stream(node, origin.sender, receiver):read(message, body, false, 0)
    end
    message.epoch = nodes[origin.sender].epoch
    return message
end

-- Noise as long as two rounds of the shortest packets may hide a wraparound of the sequence numbers, so streams reset.
local function read_bus_packet(bytes)
    local nodes = child(state.flows, "bus")
    local message = read_node_packet(bytes, nodes)
    if not message and #bytes >= 2 * #plan.names * (wire.head_bytes + 1 + wire.check_bytes) then
        for _, node in pairs(nodes) do
            node.streams, node.is_late = nil, true
        end
    end
    return message or { kind = "noise" }
end

-- A datagram is either a plain node packet from a user's own program, or an encrypted one from `qdpd node --peers`.
local function read_node_datagram(bytes, ends)
    local flow, KEY_EXCHANGE_BYTES = child(state.flows, ends), 59
    local message = read_node_packet(bytes, child(flow, "nodes"))
    if message then
        return message
    end
    local sender, counter, before = big_endian(bytes:sub(1, 2)), big_endian(bytes:sub(3, 6)), flow.counter
    flow.counter = counter
    if plan.names[sender] and counter == 0 and #bytes == KEY_EXCHANGE_BYTES then
        return { kind = "handshake", sender = sender }
    elseif plan.names[sender] and #bytes > 22 and before and (before == 0 or math.abs(counter - before) < 100) then
        return { kind = "encrypted", sender = sender, counter = counter }
    end
    return { undecoded = "it is encrypted, or of another plan, or the capture lacks its sender's hello" }
end

---------------------------------------------------------------------------------------------------------------------
-- The display.

local qdpd = Proto("qdpd", "Quantized distributed primal-dual optimization")
local zeromq = Proto("qdpd_tcp", "qdpd over ZeroMQ")

local fields = {
    kind = ProtoField.string("qdpd.kind", "Kind"),
    sender = ProtoField.uint32("qdpd.sender", "Sender"),
    receiver = ProtoField.uint32("qdpd.receiver", "Receiver"),
    request = ProtoField.bool("qdpd.asks", "Asks for an answer"),
    goes_on = ProtoField.bool("qdpd.goes_on", "The sender's turn goes on"),
    counter = ProtoField.uint32("qdpd.counter", "Datagram counter"),
    epoch = ProtoField.uint32("qdpd.epoch", "Epoch"),
    crc = ProtoField.uint32("qdpd.crc", "Digest or checksum", base.HEX),
    vote = ProtoField.uint32("qdpd.vote", "Vote"),
    sequence = ProtoField.uint8("qdpd.sequence", "Number, modulo 256"),
    acknowledged = ProtoField.uint8("qdpd.acknowledged", "Acknowledged number, modulo 256"),
    base = ProtoField.uint8("qdpd.base", "Frames since the base"),
    piece = ProtoField.uint32("qdpd.piece", "Piece"),
    asked = ProtoField.uint32("qdpd.asked", "Agent asked"),
    count = ProtoField.uint8("qdpd.count", "Count"),
    number = ProtoField.uint32("qdpd.number", "Number"),
    round = ProtoField.uint32("qdpd.round", "Round"),
    hears = ProtoField.uint32("qdpd.hears", "Hears"),
    missing = ProtoField.uint32("qdpd.missing", "Missing piece"),
    frame = ProtoField.bytes("qdpd.frame", "Frame"),
    codes = ProtoField.string("qdpd.codes", "Codes"),
    code = ProtoField.uint64("qdpd.code", "Code"),
    side = ProtoField.float("qdpd.side", "Side float"),
    undecoded = ProtoField.string("qdpd.undecoded", "Not decoded"),
}
qdpd.fields = fields

-- These fields of a message are displayed unchanged, in this order.
local PLAIN_FIELDS = {
    "kind", "sender", "receiver", "request", "goes_on", "counter", "epoch", "crc", "vote",
    "sequence", "acknowledged", "base", "piece", "asked", "count", "number", "round",
}
local LEVEL_NAMES = { [0] = "moving", "disputed", "near", "settled", "at a limit" }
local KIND_NAMES = {
    request = "retransmit request",
    duplicate = "seen before",
    early = "ahead of a missing segment",
    segment = "part of a message",
    noise = "noise, or a packet of another plan",
}
local MOST_IN_SUMMARY = 6

local function printable(name)
    return (name:gsub("[\0-\31\127]", "?"))
end

-- Adds an item for each code and side float. Returns their labels.
local function show_codes(frame, tree, range)
    local labels, numbers, codes, taken = {}, {}, frame.codes, 0
    for i, code in ipairs(codes) do
        numbers[i] = type(code) == "table" and tostring(code.pattern) or decimal(code)
    end
    tree = tree:add(fields.codes, range, table.concat(numbers, " "))
    for _, vector in ipairs(frame.vectors) do
        local name = printable(vector.name)
        if vector.is_silent then
            labels[#labels + 1] = name .. " is silent"
            tree:add(range, labels[#labels])
        end
        for _, side in ipairs(vector.side) do
            tree:add(fields.side, range, side):append_text(" (" .. name .. ")")
        end
        for i = 1, vector.count do
            local code, index = codes[taken + i], vector.indices and vector.indices[i] or i
            local is_float = type(code) == "table"
            local shown = is_float and string.format("%.17g", code.value) or decimal(code)
            local pattern = is_float and code.pattern or UInt64.new(code % 2 ^ 32, floor(code / 2 ^ 32))
            labels[#labels + 1] = name .. "[" .. (vector.is_drawn and "?" or decimal(index)) .. "] = " .. shown
            tree:add(fields.code, range, pattern):set_text(labels[#labels])
        end
        taken = taken + vector.count
    end
    return labels
end

-- Returns the byte range of a message's frame: within this packet, or in a buffer reassembled from several.
local function frame_range(message, payload)
    local bytes = message.frame.bytes
    local start = message.trailer and payload:len() - message.trailer - #bytes
    if start and start >= 0 and payload:range(start, #bytes):raw() == bytes then
        return payload:range(start, #bytes)
    end
    return ByteArray.new(bytes, true):tvb("Joined frame"):range()
end

-- Says who sent what, as in "2 → 3 retransmit request, round 7".
local function heading(message)
    local words = { message.kind ~= "frame" and (KIND_NAMES[message.kind] or message.kind) or nil }
    local place = message.round and "round" or message.number and "number" or message.count and "count"
    for _, key in ipairs({ place or "epoch", message.kind == "piece" and "piece" or nil }) do
        if message[key] then
            words[#words + 1] = (key == "piece" and "index" or key) .. " " .. decimal(message[key])
        end
    end
    local who = message.sender and decimal(message.sender) or ""
    if message.sender and message.receiver then
        who = who .. " → " .. decimal(message.receiver)
    end
    return who .. (who ~= "" and words[1] and " " or "") .. table.concat(words, ", ")
end

-- Adds a message to the tree, and returns its summary.
local function show_message(message, root, payload)
    local tree, details, frame = root:add(qdpd, payload), {}, message.frame or {}
    for _, key in ipairs(PLAIN_FIELDS) do
        if message[key] ~= nil then
            local item = tree:add(fields[key], payload, message[key])
            if key == "sender" then
                item:append_text(" (" .. printable(plan.names[message.sender]) .. ")")
            elseif key == "vote" then
                item:append_text(" (" .. LEVEL_NAMES[floor(message.vote / #plan.names)] .. ")")
            end
        end
    end
    for _, neighbour in ipairs(message.hears or {}) do
        tree:add(fields.hears, payload, neighbour)
        details[#details + 1] = "hears " .. decimal(neighbour)
    end
    for _, offset in ipairs(message.missing or {}) do
        tree:add(fields.missing, payload, message.first_missing + offset)
        details[#details + 1] = "piece " .. decimal(message.first_missing + offset)
    end
    if frame.bytes then
        local range = frame_range(message, payload)
        tree:add(fields.frame, range)
        details = frame.codes and show_codes(frame, tree, range) or {}
    end
    if message.undecoded or frame.undecoded then
        local reason = message.undecoded or frame.undecoded
        tree:add(fields.undecoded, payload, reason)
        details = { "not decoded, since " .. reason }
    end
    local listed = table.concat(details, ", ", 1, math.min(#details, MOST_IN_SUMMARY))
    local summary = heading(message)
    summary = summary .. (summary ~= "" and listed ~= "" and ": " or "") .. listed
    summary = summary .. (#details > MOST_IN_SUMMARY and ", …" or "")
    tree:set_text("qdpd, " .. summary)
    return summary
end

-- Displays a packet's messages. `read` finds them, and is called only on the first pass over the capture.
local function show(pinfo, root, payload, read)
    if not state.messages[pinfo.number] then
        state.messages[pinfo.number] = read()
    end
    local summaries = {}
    for i, message in ipairs(state.messages[pinfo.number]) do
        summaries[i] = show_message(message, root, payload)
    end
    pinfo.cols.protocol = "QDPD"
    pinfo.cols.info = table.concat(summaries, " | ")
end

local found = {}
for name in ("ip.src ip.dst tcp.stream tcp.flags.syn tcp.seq_raw tcp.ack_raw tcp.len tcp.payload"):gmatch("%S+") do
    found[name] = Field.new(name)
end

-- In a tunnel a field occurs once for each layer, and the last is the innermost.
local function innermost(name)
    local occurrences = { found[name]() }
    return occurrences[#occurrences]
end

-- The address is read from its bytes, since Wireshark may show a name in its place.
local function address(name, port)
    local field = innermost(name)
    return (field and table.concat({ field.range:raw():byte(1, 4) }, ".") or "") .. ":" .. decimal(port)
end

function qdpd.init()
    -- `begun` has the nodes' epochs whose start is in the capture, and `checkpoints` the models at each rollback.
    state = { messages = {}, flows = {}, connections = {}, streams = {}, begun = {}, checkpoints = {} }
end

function qdpd.dissector(tvb, pinfo, root)
    local source, destination = address("ip.src", pinfo.src_port), address("ip.dst", pinfo.dst_port)
    if pinfo.in_error_pkt or tvb:len() == 0 or not (wire or plan.ends[destination]) then
        return 0
    end
    show(pinfo, root, tvb:range(), function()
        local bytes = tvb:raw()
        if tvb:len() < tvb:reported_len() then
            return { { undecoded = "the capture's snap length has cut it" } }
        elseif not wire then
            return { read_datagram(bytes, destination) }
        elseif wire.is_bus then
            return { read_bus_packet(bytes) }
        end
        return { read_node_datagram(bytes, source .. " " .. destination) }
    end)
    return tvb:len()
end

function zeromq.dissector(_, pinfo, root)
    if not innermost("tcp.len") then
        return 0
    end
    local source, destination = address("ip.src", pinfo.src_port), address("ip.dst", pinfo.dst_port)
    local is_from_sender = plan.ends[source] ~= nil
    local publisher, subscriber = source, destination
    if not is_from_sender then
        publisher, subscriber = destination, source
    end
    local links, id, payload = plan.ends[publisher], innermost("tcp.stream").value, innermost("tcp.payload")
    if not links then
        return 0
    end
    local link = links[subscriber] or links.any
    state.connections[id] = state.connections[id] or Connection.new(link)
    local connection = state.connections[id]
    if is_from_sender and not connection.origin and innermost("tcp.flags.syn").value then
        connection.origin, connection.unread = innermost("tcp.seq_raw").value + 1, ""
    elseif not is_from_sender and not pinfo.visited and connection.origin then
        local acknowledged = innermost("tcp.ack_raw").value -- It is 0 in a reset that acknowledges nothing.
        connection.acknowledged = acknowledged ~= 0 and connection:offset(acknowledged) or connection.acknowledged
    end
    if not payload then
        return 0
    end
    show(pinfo, root, payload.range, function()
        if not is_from_sender then -- The payload is a password and a subscription, which are not shown.
            return { { kind = "handshake", sender = link.receiver, receiver = link.sender } }
        end
        local messages = connection:add(innermost("tcp.seq_raw").value, innermost("tcp.len").value, payload.range:raw())
        for _, message in ipairs(messages) do
            message.sender, message.receiver = link.sender, message.receiver or link.receiver
        end
        return messages
    end)
    return payload.len
end

local transport_ports = DissectorTable.get(plan.transport == "tcp" and "tcp.port" or "udp.port")
for ends in pairs(plan.ends) do
    -- On TCP, `data` only keeps another protocol's dissector from claiming the port.
    transport_ports:add(tonumber(ends:match("%d+$")), plan.transport == "tcp" and Dissector.get("data") or qdpd)
end
if plan.transport == "tcp" then
    register_postdissector(zeromq)
elseif wire and wire.is_bus then
    DissectorTable.get("wtap_encap"):add(wtap_encaps.USER0, qdpd)
elseif wire then
    transport_ports:add_for_decode_as(qdpd)
end
