// Scales, the up projection, bias, activation function, gate and residual, on a warp's sums before their one write.
#pragma once

#include "cuda/kernels/activations.cuh"
#include "cuda/kernels/products.cuh"

namespace dq::cuda {

// Where a warp's sums belong.
struct Place {
  uint32_t panel;
  uint32_t octet;

  DQ_DEVICE uint32_t column() const { return panel * kPanelRows + laneIndex() / 4 * 8; }
  DQ_DEVICE int32_t octetsLeft(const GemmParams& params) const {
    return (params.output.tokens + kOctet - 1) / kOctet - octet;
  }
  DQ_DEVICE uint32_t token(uint32_t index) const { return (octet + index) * kOctet + laneIndex() % 4 * 2; }
};

template <class Value, uint32_t Count>
DQ_DEVICE Sums<float, Count> scaleSums(const GemmParams& params, Place place, const Sums<Value, Count>& sums) {
  const auto rowScales = load<Floats<8>>(params.rowScales + place.column());
  // In the same registers. The octets that are skipped hold no tokens.
  Sums<float, Count> scaled;
  memcpy(&scaled, &sums, sizeof scaled);
  forEachOctet<Count>(place.octetsLeft(params), [&](uint32_t octet) {
    const auto tokenScales = load<Floats<2>>(params.tokenScales + place.token(octet));
    unroll<16>([&](uint32_t index) {
      const auto sum = static_cast<float>(sums.at[octet][index / 4][index % 4]);
      // An exact sum is scaled in the CPU's order, and so gives the CPU's bits.
      scaled.at[octet][index / 4][index % 4] = std::is_integral_v<Value>
                                                   ? sum * (rowScales[index / 2] * tokenScales[index % 2])
                                                   : sum * rowScales[index / 2] * tokenScales[index % 2];
    });
  });
  return scaled;
}

template <uint32_t Count>
DQ_DEVICE void addBranch(const GemmParams& params, Place place, Sums<float, Count>& sums) {
  const UpParams& up = params.up;
  const uint32_t stride = hiddenBytes(up.hiddenParts);
#pragma unroll 1
  for (uint32_t chunk = 0; chunk < up.chunks; ++chunk) {
    const uint8_t* factors = up.factors + (uint64_t{chunk} * up.panels + place.panel) * up.parts * kFactorPartBytes;
    const uint8_t* hidden = up.hidden + (uint64_t{chunk} * params.octets + place.octet) * stride;
    forEachTerm(up.parts, up.hiddenParts, [&](Term term) {
      const Panel panel{factors + term.weightPart * kFactorPartBytes, {}};
      Words<4> weights[2 * kPanelTiles];
      unroll<2 * kPanelTiles>([&](uint32_t line) { weights[line] = panel.line(line); });
      forEachOctet<Count, 2>(place.octetsLeft(params), [&](uint32_t octet) {
        const uint8_t* unit = hidden + octet * stride;
        const auto values = load<Words<4>>(unit + term.tokenPart * kLineBytes + laneIndex() * 16);
        const auto scales = load<Floats<2>>(unit + up.hiddenParts * kLineBytes + laneIndex() % 4 * 8);
        unroll<kPanelTiles>([&](uint32_t tile) {
          Quad partial{};
          unroll<2>([&](uint32_t step) { mmaF16(partial, weights[2 * tile + step].at, values.at + 2 * step); });
          unroll<4>(
              [&](uint32_t v) { sums.at[octet][tile][v] = fmaf(partial[v], scales[v % 2], sums.at[octet][tile][v]); });
        });
      });
    });
  }
}

// The stash must be free.
template <uint32_t Count>
DQ_DEVICE void finishScaled(const GemmParams& params, Place place, Sums<float, Count>& sums) {
  const OutputParams& output = params.output;
  addBranch(params, place, sums);
  const uint32_t column = place.column();
  const auto within = [&](Row row) { return Row{row.data, row.dtype, output.columns}; };
  const Floats<8> bias = output.bias == nullptr ? Floats<8>{} : load<Floats<8>>(output.bias + column);

  // Unrolled over the tokens, all these choices would be several times the size of the main loop.
#pragma unroll 1
  for (uint32_t octet = 0; octet < min(Count, place.octetsLeft(params)); ++octet) {
    unroll<Count>([&](uint32_t chosen) {
      if (chosen == octet)
        unroll<kPanelTiles>([&](uint32_t tile) { store(stashOf(threadIdx.x, tile), sums.at[chosen][tile]); });
    });
    Quad tiles[kPanelTiles];
    unroll<kPanelTiles>([&](uint32_t tile) { tiles[tile] = load<Quad>(stashOf(threadIdx.x, tile)); });
#pragma unroll 1
    for (uint32_t token = place.token(octet); token < min(place.token(octet) + 2, output.tokens); ++token) {
      Floats<8> values;
      unroll<8>([&](uint32_t row) {
        values[row] = (token % 2 == 0 ? tiles[row / 2][row % 2 * 2] : tiles[row / 2][row % 2 * 2 + 1]) + bias[row];
      });
      activate(output.activation, values);
      if (output.gate.data != nullptr) {
        const Floats<8> gate = within(rowFor(output.gate, token, output.stride)).read<8>(column);
        unroll<8>([&](uint32_t row) { values[row] *= gate[row]; });
      }
      if (output.residual.data != nullptr) {
        const Floats<8> residual =
            within(rowAt(output.residual.data, output.residual.dtype, token, output.stride)).read<8>(column);
        unroll<8>([&](uint32_t row) { values[row] += residual[row]; });
      }
      within(rowAt(output.data, output.dtype, token, output.stride)).write(column, values);
    }
  }
}

template <class Value, uint32_t Count>
DQ_DEVICE void finish(const GemmParams& params, Place place, const Sums<Value, Count>& products) {
  if (place.panel >= params.panels || place.octet * kOctet >= params.output.tokens) return;
  Sums<float, Count> sums = scaleSums(params, place, products);
  finishScaled(params, place, sums);
}

}  // namespace dq::cuda
