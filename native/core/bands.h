// Cuts a large convolution into bands of output lines, so that only one band's patches need memory at a time.
#pragma once

#include <functional>
#include <span>

#include "core/target.h"

namespace dq {

using BandCall = std::function<void(const Matrix& input, const Prologue& prologue, std::span<const Output> outputs)>;

// Whether forEachBand() would make more than one call.
bool hasSeveralBands(const Matrix& input, const Prologue& prologue);

// Whether a band could overwrite pixels that a later one reads.
bool writesInput(const Matrix& input, std::span<const Target> targets);

// Calls `body` with the arguments of each band, which are those of a smaller convolution.
void forEachBand(const Matrix& input, const Prologue& prologue, std::span<const Target> targets, const BandCall& body);

}  // namespace dq
