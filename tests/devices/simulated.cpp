// A second torch device, "sim", whose memory is host memory and whose kernels are the CPU's.
// For one operation its tensors are relabelled as CPU tensors, then labelled back.
// Tensors are real (no subclass), so autograd, torch.func and Module.to behave as on an
// accelerator.
#include <torch/library.h>
#include <torch/csrc/api/include/torch/version.h>
#include <ATen/Context.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <cstring>
#include <map>
#include <set>

using at::Tensor;

static const c10::Device SIM(c10::DeviceType::PrivateUse1, 0), CPU(c10::kCPU);
static std::map<std::string, double> counts;
static int no_double = 0, has_tf32 = 0;

// As on CUDA, torch's own switches decide how many bits of mantissa a product reads.
static int bits(bool is_convolution) {
#if TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR < 10
  bool allowed =
      at::globalContext().float32Precision("cuda", is_convolution ? "conv" : "matmul") == "tf32";
#else
  auto op = is_convolution ? at::Float32Op::CONV : at::Float32Op::MATMUL;
  bool allowed = at::globalContext().float32Precision(at::Float32Backend::CUDA, op) ==
                 at::Float32Precision::TF32;
#endif
  return has_tf32 && allowed ? 10 : 23;
}

static void (*on_sync)(const char*) = nullptr;

static at::Generator& rng() {
  static auto g = at::detail::createCPUGenerator(1);
  return g;
}

static void synced(const char* kind) {
  counts[std::string("sync:") + kind]++;
  if (on_sync) on_sync(kind);
}

static void label(const Tensor& t, c10::Device d) {
  auto* impl = t.unsafeGetTensorImpl();
  if (!impl->has_storage()) return;
  c10::Storage s = impl->unsafe_storage();
  s.unsafeGetStorageImpl()->_mutable_data_ptr_no_checks().unsafe_set_device(d);
  impl->set_storage_keep_dtype(s);
  impl->_change_backend_component_keys(d);
}

template <class F>
static void each(const c10::IValue& v, F f) {
  if (v.isTensor()) {
    if (v.toTensor().defined()) f(v.toTensor());
  } else if (v.isList())
    for (const auto& e : v.toListRef()) each(e, f);
}

struct OnHost {
  std::vector<Tensor> held;

  void add(const Tensor& t) {
    if (t.device().is_privateuseone()) held.push_back(t);
  }

  void go() {
    for (auto& t : held) label(t, CPU);
  }

  ~OnHost() {
    for (auto& t : held) label(t, SIM);
  }
};

// Keeps `bits` of mantissa, as tensor cores do.
static Tensor rounded(const Tensor& t, int bits) {
  if (bits >= 23 || t.scalar_type() != at::kFloat) return t;
  Tensor r = t.contiguous().clone();
  auto* p = static_cast<uint32_t*>(r.mutable_data_ptr());
  uint32_t drop = 23 - bits;
  for (int64_t i = 0; i < r.numel(); i++) p[i] = ((p[i] + (1u << (drop - 1))) >> drop) << drop;
  return r;
}

// Checks the operands' devices as CUDA does, counts what would make the host wait, and runs the
// CPU's kernel.
static void fallback(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& schema = op.schema();
  const std::string name = schema.name().substr(6);
  const size_t n = schema.arguments().size(), base = stack->size() - n;
  static const std::set<std::string> indexing{"index", "index_put_", "_index_put_impl_",
                                              "index_put"},
      reading{"_local_scalar_dense", "nonzero",      "equal",
              "masked_select",       "_unique2",     "unique_dim",
              "unique_consecutive",  "bincount",     "_linalg_eigh",
              "_linalg_svd",         "linalg_lstsq", "repeat_interleave"},
      products{"mm", "addmm", "addmm_", "bmm", "baddbmm"},
      views{"view",  "as_strided",    "_reshape_alias", "unfold",
            "empty", "empty_strided", "resize_",        "set_"};
  OnHost host;
  for (size_t i = 0; i < n; i++) {
    auto& v = (*stack)[base + i];
    const auto& arg = schema.arguments()[i];
    if (v.isDevice()) v = CPU;
    if (v.isStorage()) {  // set_: the tensor takes this storage, and labels it back on the way out.
      TORCH_CHECK(v.toStorage().device().is_privateuseone(), "Expected a storage on sim:0");
      v.toStorage().unsafeGetStorageImpl()->_mutable_data_ptr_no_checks().unsafe_set_device(CPU);
    }
    if (arg.name() == "generator") {
      TORCH_CHECK(v.isNone(), "Expected a 'sim' device type for generator but found 'cpu' (", name,
                  ")");
      v = rng();
    }
    each(v, [&](const Tensor& t) {
      bool index = indexing.count(name) && arg.name() == "indices";
      bool scalar = t.dim() == 0 && !(arg.alias_info() && arg.alias_info()->isWrite());
      TORCH_CHECK(t.device().is_privateuseone() || index || scalar,
                  "Expected all tensors to be on the same device, but found sim:0 and ", t.device(),
                  " (", name, ", ", arg.name(), ")");
      if (index && t.scalar_type() == at::kBool) synced("mask");
      host.add(t);
    });
  }
  if (reading.count(name)) synced(name.c_str());
  if (!views.count(name)) counts["kernels"]++;
  host.go();
  c10::impl::ExcludeDispatchKeyGuard below(c10::autograd_dispatch_keyset_with_ADInplaceOrView);
  if (products.count(name)) {
    size_t a = base + (name == "mm" || name == "bmm" ? 0 : 1);
    Tensor l = (*stack)[a].toTensor(), r = (*stack)[a + 1].toTensor();
    counts[l.scalar_type() == at::kDouble ? "flops64" : "flops32"] += 2.0 * l.numel() * r.size(-1);
    if (std::min({l.size(-2), l.size(-1), r.size(-1)}) > 1)  // Matrix-vector shapes are left exact.
      for (size_t i : {a, a + 1}) (*stack)[i] = rounded((*stack)[i].toTensor(), bits(false));
  }
  op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
  bool has_double = false;
  for (size_t i = stack->size() - schema.returns().size(); i < stack->size(); i++)
    each((*stack)[i], [&](const Tensor& t) {
      host.held.push_back(t);
      has_double |= t.scalar_type() == at::kDouble;
    });
  TORCH_CHECK_TYPE(!(no_double && has_double),
                   "The sim device is set to have no float64, like MPS (", name, ")");
}

static Tensor copy_from(const Tensor& src, const Tensor& dst, bool) {
  bool from = src.device().is_privateuseone(), to = dst.device().is_privateuseone();
  if (from && !to) {
    synced("to_host");
    counts["bytes_to_host"] += src.numel() * src.element_size();
  } else if (to && !from) {
    synced("to_device");
    counts["bytes_to_device"] += src.numel() * src.element_size();
  } else
    counts["kernels"]++;
  OnHost host;
  host.add(src);
  host.add(dst);
  host.go();
  c10::impl::ExcludeDispatchKeyGuard below(c10::autograd_dispatch_keyset_with_ADInplaceOrView);
  dst.copy_(src);
  return dst;
}

// Convolutions go to the CPU's, with float32 operands rounded as cuDNN's TF32 does.
static void convolution(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  bool back = op.schema().name() == "aten::convolution_backward_overrideable";
  size_t base = stack->size() - op.schema().arguments().size();
  OnHost host;
  for (size_t i = base; i < stack->size(); i++)
    each((*stack)[i], [&](const Tensor& t) {
      TORCH_CHECK(t.device().is_privateuseone(),
                  "Expected all tensors to be on the same device (convolution)");
      host.add(t);
    });
  host.go();
  counts["kernels"]++;
  c10::impl::ExcludeDispatchKeyGuard below(c10::autograd_dispatch_keyset_with_ADInplaceOrView);
  for (size_t i = base; i < base + (back ? 3 : 2); i++)
    (*stack)[i] = rounded((*stack)[i].toTensor(), bits(true));
  if (back)
    stack->insert(stack->begin() + base + 3,
                  c10::IValue(std::vector<int64_t>{(*stack)[base].toTensor().size(1)}));
  c10::Dispatcher::singleton()
      .findSchemaOrThrow(back ? "aten::convolution_backward" : "aten::convolution", "")
      .redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
  for (size_t i = base; i < stack->size(); i++)
    each((*stack)[i], [&](const Tensor& t) { host.held.push_back(t); });
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, m) {
  m.fallback(torch::CppFunction::makeFromBoxedFunction<&fallback>());
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  m.impl("_copy_from", copy_from);
  for (auto name : {"convolution_overrideable", "convolution_backward_overrideable"})
    m.impl(name, torch::CppFunction::makeFromBoxedFunction<&convolution>());
  for (auto name : {"native_layer_norm", "native_group_norm", "index.Tensor"})
    m.impl(name, torch::CppFunction::makeFromBoxedFunction<&fallback>());
}

// As for CUDA, Module.to then keeps each Parameter object, and so keeps tied weights tied.
bool always(const Tensor&, const Tensor&) { return true; }
TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) { m.impl("_has_compatible_shallow_copy_type", always); }
TORCH_LIBRARY_IMPL(aten, AutogradPrivateUse1, m) {
  m.impl("_has_compatible_shallow_copy_type", always);
}

struct Allocator final : c10::Allocator {
  c10::DataPtr allocate(size_t n) override {
    auto p = c10::GetCPUAllocator()->allocate(n);
    p.unsafe_set_device(SIM);
    return p;
  }

  void copy_data(void* d, const void* s, size_t n) const override { std::memcpy(d, s, n); }
};

struct Hooks final : at::PrivateUse1HooksInterface {
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }

  bool isBuilt() const override { return true; }

  bool isAvailable() const override { return true; }

  bool isPinnedPtr(const void*) const override { return false; }

  c10::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
};

struct Guard final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return SIM.type(); }

  c10::Device exchangeDevice(c10::Device) const override { return SIM; }

  c10::Device getDevice() const override { return SIM; }

  void setDevice(c10::Device) const override {}

  void uncheckedSetDevice(c10::Device) const noexcept override {}

  c10::Stream getStream(c10::Device) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, SIM);
  }

  c10::Stream getDefaultStream(c10::Device d) const override { return getStream(d); }

  c10::Stream getNewStream(c10::Device d, int) const override { return getStream(d); }

  c10::Stream exchangeStream(c10::Stream) const noexcept override { return getStream(SIM); }

  c10::DeviceIndex deviceCount() const noexcept override { return 1; }

  void record(void**, const c10::Stream&, const c10::DeviceIndex,
              const c10::EventFlag) const override {}

  void block(void*, const c10::Stream&) const override {}

  bool queryEvent(void*) const override { return true; }

  void destroyEvent(void*, const c10::DeviceIndex) const noexcept override {}

  bool queryStream(const c10::Stream&) const override { return true; }

  void synchronizeStream(const c10::Stream&) const override {}

  void synchronizeDevice(const c10::DeviceIndex) const override {}
};

C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);
extern "C" {
void sim_init() {
  c10::SetAllocator(SIM.type(), new Allocator);
  at::RegisterPrivateUse1HooksInterface(new Hooks);
}

void sim_set(int a, int b) {
  no_double = a;
  has_tf32 = b;
}

void sim_watch(void (*f)(const char*)) { on_sync = f; }

void sim_seed(uint64_t s) { rng().set_current_seed(s); }

int64_t sim_state(void* p, int64_t n, int write) {
  Tensor s = rng().get_state();
  if (write) {
    std::memcpy(s.mutable_data_ptr(), p, n);
    rng().set_state(s);
  } else if (p)
    std::memcpy(p, s.const_data_ptr(), n);
  return s.numel();
}

const char* sim_counts() {
  static std::string out;
  out = "";
  for (auto& [k, v] : counts) out += k + "=" + std::to_string(v) + " ";
  counts.clear();
  return out.c_str();
}
}
