#include "cuda/vectors.h"

#include <cmath>

#include "core/relocate.h"

namespace dq::cuda {
namespace {

// As VectorParams says, for codebooks along rows whose vectors are not whole quads.
template <class Element>
void spreadQuads(const VectorParams& params, std::vector<Element>& entries) {
  const RowPlanes& planes = params.rows;
  std::vector<Element> spread;
  for (size_t word = 0; !entries.empty() && word < size_t{planes.count} * planes.size; ++word) {
    for (size_t index = 0; index < 4 * size_t{params.quadsPerCodeword()}; ++index) {
      const size_t padded = index / 4 + index % 4;
      spread.push_back(padded >= 3 && padded - 3 < planes.length ? entries[word * planes.length + padded - 3]
                                                                 : Element{0});
    }
  }
  entries = std::move(spread);
}

}  // namespace

Vectors::Vectors(const Workers& workers, const Store& store, const WeightSpec& spec) {
  VectorTables tables;
  codes_ = VectorCodes::of(spec, tables);
  params_ = {codes_->shape, std::ldexp(kHalfRange, -std::ilogb(std::max(codes_->reach, 0x1p-64)))};
  // Float tokens are kHalfRange too large as well.
  unit_ = spec.rounded ? codes_->unit : 1 / params_.gain / kHalfRange;
  if (params_.kind == VectorKind::Rows && !params_.hasWholeQuads()) {
    spreadQuads(params_, tables.raised);
    spreadQuads(params_, tables.floats);
  }
  const Buffer packed = packVectors(workers, *codes_, spec);
  packed_ = store.keep(std::span<const uint8_t>(packed.data(), codes_->packedBytes));
  params_.codes = packed_.as();
  params_.raised = keep(store, tables.raised);
  params_.floats = keep(store, tables.floats);
  params_.firstEntries = keep(store, tables.firstEntries);
  params_.groups = keep(store, tables.groups);
}

template <class Element>
const Element* Vectors::keep(const Store& store, const std::vector<Element>& table) {
  return tables_.emplace_back(store.keep(table)).template as<Element>();
}

size_t Vectors::bytes() const {
  size_t total = packed_.bytes;
  for (const Stored& table : tables_) total += table.bytes;
  return total;
}

VectorParams Vectors::params(Address image) const {
  VectorParams params = params_;
  relocate(image, params.codes, params.raised, params.floats, params.firstEntries, params.groups);
  return params;
}

void Vectors::exportCodes(const Workers& workers, const uint8_t* image, uint8_t* stored) const {
  unpackVectors(workers, *codes_, packed_.read(image).data(), stored);
}

}  // namespace dq::cuda
