#include "addon/vector_fitting.h"

#include "addon/job.h"
#include "addon/values.h"
#include "fit/additive.h"
#include "fit/codeword_search.h"
#include "fit/columns.h"
#include "fit/lattices.h"

namespace dq::addon {
namespace {

struct Arguments {
  explicit Arguments(const Napi::CallbackInfo& call)
      : spec(checkUnfittedLayer(descriptionFrom(call[0]))),
        weight(matrixFrom(call[1], "the weight")),
        given(call[2].As<Napi::Object>()),
        out(call[3].As<Napi::Object>()) {
    expectShape(weight.rows == spec.weight.rows && weight.columns == spec.transform.inFeatures);
  }

  const float* squareMatrix(const char* name) const {
    return optionalElementsOf<float>(given.Get(name), weight.columns * weight.columns, name);
  }
  double number(const char* name) const { return given.Get(name).ToNumber(); }
  size_t size(const char* name) const { return sizeFrom(given.Get(name)); }
  bool flag(const char* name) const { return given.Get(name).ToBoolean(); }
  uint32_t seed() const { return given.Get("seed").As<Napi::Number>(); }

  template <class Element>
  Element* tensor(const char* role, size_t count) const {
    return count == 0 ? nullptr : elementsOf<Element>(out.Get(role).As<Napi::Object>().Get("data"), count, role);
  }
  uint8_t* codes() const { return tensor<uint8_t>("codes", spec.weight.codeBytes()); }
  float* scales() const { return tensor<float>("scales", weight.rows); }

  LayerSpec spec;
  Matrix weight;
  Napi::Object given;
  Napi::Object out;
};

// The job keeps none of the JavaScript values.
template <class Settings, class Codes, class Fit>
Napi::Value fittingJob(const Napi::CallbackInfo& call, const Arguments& arguments, const Settings& settings,
                       const Codes& codes, Fit* fit) {
  return makeJob(call, [=, weight = arguments.weight, spec = arguments.spec](const cpu::Context& context) {
    fit(context, weight, spec, settings, codes);
  });
}

}  // namespace

Napi::Value fitAdditiveJob(const Napi::CallbackInfo& call) {
  const Arguments given(call);
  const WeightSpec& spec = given.spec.weight;
  const CodebookSpec& books = spec.codebooks;
  const fit::AdditiveSettings settings{given.squareMatrix("gram"), given.number("damping"),  given.size("beamWidth"),
                                       given.flag("exact"),        given.size("iterations"), given.seed()};
  expectShape(books.count > 0 && (books.projection || spec.rows * divideUp(spec.width, books.length) >= books.size()) &&
              settings.beamWidth >= 1 && settings.beamWidth <= fit::kMaxBeamWidth);
  const fit::AdditiveCodes out{given.codes(), given.scales(),
                               given.tensor<uint16_t>("codebooks", books.projection ? 0 : books.elements())};
  return fittingJob(call, given, settings, out, fit::fitAdditive);
}

Napi::Value fitColumnsJob(const Napi::CallbackInfo& call) {
  const Arguments given(call);
  expectShape(given.spec.weight.format == WeightFormat::Columns);
  fit::ColumnSettings settings{given.squareMatrix("gram"),
                               given.number("damping"),
                               given.flag("scalesEachRow"),
                               given.size("iterations"),
                               given.seed(),
                               {},
                               {}};
  if (given.flag("sample")) {
    settings.sample = matrixFrom(given.given.Get("sample"), "the sample");
    expectShape(settings.sample.columns == given.weight.columns);
    settings.compensation = {given.squareMatrix("drift"), std::nullopt, given.flag("exact"),
                             static_cast<float>(given.number("trust"))};
    if (given.given.Get("strength").IsNumber())
      settings.compensation->strength = static_cast<float>(given.number("strength"));
  }
  const ColumnSpec& columns = given.spec.weight.columns;
  const auto codebooks = [&](const char* role, const ColumnPart& part, size_t book) -> void* {
    const size_t entries = part.bits[book] == 0 ? 0 : part.groups * part.size(book) * part.length;
    if (columns.int4) return given.tensor<uint8_t>(role, entries / 2);
    return given.tensor<uint16_t>(role, entries);
  };
  const fit::ColumnCodes out{
      given.scales(),
      {given.tensor<uint8_t>("outlier_codes",
                             columns.outliers.stripsFor(given.weight.rows) * columns.outliers.rowBytes()),
       {codebooks("outlier_codebooks", columns.outliers, 0)}},
      {given.codes(), {codebooks("codebooks", columns.main, 0), codebooks("residual_codebooks", columns.main, 1)}}};
  return fittingJob(call, given, settings, out, fit::fitColumns);
}

Napi::Value fitLatticesJob(const Napi::CallbackInfo& call) {
  const Arguments given(call);
  expectShape(given.spec.weight.format == WeightFormat::Lattice);
  const LatticeSpec& lattices = given.spec.weight.lattices;
  const size_t groups = lattices.groups();
  const fit::LatticeSettings settings{
      given.squareMatrix("gram"), given.number("damping"), given.flag("errorFeedback"), given.flag("scalesEachRow"),
      given.flag("companding"),   given.flag("allocates"), given.size("iterations")};
  const fit::LatticeCodes out{given.codes(),
                              given.scales(),
                              given.tensor<uint8_t>("widths", groups),
                              given.tensor<uint16_t>("bases", groups * lattices.length * lattices.length),
                              given.tensor<uint16_t>("mu", groups),
                              given.tensor<float>("gains", groups)};
  return fittingJob(call, given, settings, out, fit::fitLattices);
}

}  // namespace dq::addon
