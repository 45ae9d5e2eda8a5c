// Checks the fields of weights that are coded in vectors.
#pragma once

#include "formats/fields.h"
#include "formats/layer_spec.h"

namespace dq {

// What a method chooses before it fits. The spec has its format, rows and width.
void readVectorShape(Fields& fields, const ActivationSpec& activation, WeightSpec& spec);

// What a method fits, apart from `codes` and `scales`.
void readVectorTables(Fields& fields, WeightSpec& spec);

}  // namespace dq
