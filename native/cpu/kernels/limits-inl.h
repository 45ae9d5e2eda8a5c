// Loops that only multiply or only read, to measure what the machine allows.

// Independent chains, enough to hide the latency of every multiplier.
inline constexpr int kChains = 12;

// Keeps a result alive.
template <class Vector>
DQ_INLINE void consume(const Vector& value) {
  uint32_t lanes[kLanes];
  store(lanes, value);
  [[maybe_unused]] volatile uint32_t sink = 0;
  for (const uint32_t lane : lanes) sink = lane;
}

template <class Op>
DQ_KERNEL double spinDots(size_t rounds) {
  // Zeros that the compiler cannot see through.
  static volatile uint32_t opaque = 0;
  const auto unknown = [&] {
    uint32_t lanes[kLanes];
    std::fill_n(lanes, kLanes, uint32_t{opaque});
    return Op::load(lanes);
  };
  typename Op::Sum sums[kChains];
  unroll<kChains>([&](auto chain) { sums[chain] = unknown(); });
  const typename Op::Sum factor = unknown();
  for (size_t round = 0; round < rounds; ++round) {
    unroll<kChains>([&](auto chain) { sums[chain] = Op::apply(sums[chain], {sums[chain]}, {factor}); });
  }
  unroll<kChains>([&](auto chain) { consume(sums[chain]); });
  return static_cast<double>(2 * Op::kLaneChannels * kLanes * kChains * rounds);
}

DQ_KERNEL double readMemory(const uint8_t* data, size_t bytes, size_t streams) {
  const size_t length = bytes / streams / kLineBytes * kLineBytes;
  Ints seen = splat32(0);
  for (size_t offset = 0; offset < length; offset += kLineBytes) {
    for (size_t stream = 0; stream < streams; ++stream) {
      const uint8_t* line = data + stream * length + offset;
      unroll<kLineBytes / kCacheLine>([&](auto part) { prefetch(line + kPrefetchDistance + part * kCacheLine); });
      unroll<kPanelVectors>([&](auto vector) { seen = bitOr(seen, loadInts(line + vector * kVectorBytes)); });
    }
  }
  consume(seen);
  return static_cast<double>(length * streams);
}
