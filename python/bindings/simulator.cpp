#include "simulator.hpp"

#include "attn2d/support/errors.hpp"

#ifdef ATTN2D_HAS_SIMULATOR
#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <chrono>
#include <new>
#include <optional>

#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/platform_file.hpp"
#include "attn2d/sim/packs/dealing.hpp"
#include "attn2d/sim/plan/pack_choice.hpp"
#include "attn2d/sim/scenario/scenario.hpp"
#include "attn2d/sim/step/mixers.hpp"
#include "attn2d/support/warnings.hpp"
#include "attn2d/topologies/gpus.hpp"
#include "attn2d/topologies/kernels.hpp"
#include "attn2d/topologies/reader.hpp"
#include "attn2d/topologies/writer.hpp"
#include "gil.hpp"

namespace nb = nanobind;

namespace attn2d {
namespace {

std::vector<Command> python_commands(const ReportSink& deliver, const GivenFiles& files) {
  std::vector<Command> commands;
  for (const auto make : {compare_command, plan_command, sweep_command}) {
    commands.push_back(make(deliver, files));
  }
  return commands;
}

std::vector<std::string> switches() {
  std::vector<std::string> names;
  for (const Command& command : python_commands({}, {})) {
    for (const Flag& flag : command.flags.all()) {
      if (flag.placeholder.empty()) names.push_back(flag.name);
    }
  }
  return names;
}

/// Runs Python's signal handlers, and throws what they raise. Taking the GIL can mean a wait, so it
/// does so only now and then.
std::function<void()> signal_checker() {
  using Clock = std::chrono::steady_clock;
  constexpr std::chrono::milliseconds kPeriod{100};
  return [kPeriod, due = Clock::now() + kPeriod]() mutable {
    if (Clock::now() < due) return;
    const nb::gil_scoped_acquire gil;
    due = Clock::now() + kPeriod;
    if (PyErr_CheckSignals() != 0) throw nb::python_error();
  };
}

std::string answer(const std::vector<nb::bytes>& words, const GivenFiles& files,
                   const nb::bytes& attn2dsim, bool is_main_thread) try {
  std::vector<const char*> arguments = {"attn2dsim"};
  for (const nb::bytes& word : words) arguments.push_back(word.c_str());
  arguments.push_back("--format=json");
  SessionOptions options{.simgrid_program = attn2dsim.c_str()};
  if (is_main_thread) options.check_interrupt = signal_checker();

  const WithoutGil unlocked;
  const Session session(std::move(options));
  std::string document;
  const auto keep = [&](Report report, Format format) {
    const std::vector<std::string> earlier = take_warnings();
    report.warnings.insert(report.warnings.begin(), earlier.begin(), earlier.end());
    document = render(report, format);
  };
  dispatch(python_commands(keep, files), static_cast<int>(arguments.size()), arguments.data());
  return document;
} catch (const std::bad_alloc&) {
  throw InputError("out of memory; try fewer ranks, tokens or heads");
}

/// The text of a topology file, for hosts of so many GPUs of this name.
std::string usual_cluster(const std::string& gpu, int gpus_per_host) {
  const std::optional<Topology> usual = usual_cluster_of(gpu);
  Topology cluster = usual ? *usual : parse_topology("base = 'ethernet-a100'", "a guess");
  if (cluster.node.gpus <= kMostGpusInHost) {
    cluster.node.gpus = gpus_per_host;
    cluster.network.nics = std::min(cluster.network.nics, gpus_per_host);
  }
  return to_toml(cluster);
}

/// With `text`, the name is only that of the file which holds it.
Topology cluster_of(const std::string& name, const std::optional<std::string>& text) {
  return text ? parse_topology(*text, name) : load_cluster(name);
}

std::string faster_way(const recurrent::Shape& shape, const Schedule& attention,
                       const std::string& topology, const std::optional<std::string>& text) {
  const WithoutGil unlocked;
  const Session session({.simgrid_program = "attn2dsim"});  // never started, but spares a fork
  return name_of(choose_way(shape, attention, cluster_of(topology, text)));
}

/// PackChoices, as plain values that the first rank can send to the others.
using PackTable =
    std::tuple<std::vector<std::string>, std::vector<PackTraits>, std::vector<std::vector<double>>>;

PackTable search_packs(const Workload& workload, const std::string& topology,
                       const std::optional<std::string>& text, bool is_fp32, bool varlen,
                       const std::vector<std::string>& torch_kernels,
                       const std::optional<std::string>& shards_like, bool long_runs,
                       const std::vector<std::string>& in_use) {
  SessionOptions options{.simgrid_program = "attn2dsim"};
  options.check_interrupt = signal_checker();  // which does nothing off the main thread
  const WithoutGil unlocked;
  const Session session(std::move(options));
  Scenario job;
  job.topology = cluster_of(topology, text);
  job.topology.attention.torch_kernels = torch_kernels;
  use_calls(job.topology, varlen ? AttentionCalls::kStockVarlen : AttentionCalls::kStock);
  job.workload = workload;
  if (is_fp32) job.workload.type = DataType::kFp32;
  job = with_layout(job, workload.ranks, job.step);
  const PackChoices found =
      search_pack_choices(job.topology, job.group(), {shards_like.value_or(""), long_runs, in_use});
  return {found.specs, found.samples, found.lags};
}

}  // namespace

void bind_simulator(nb::module_& core) {
  core.def("answer", answer).def("switches", switches).def("usual_cluster", usual_cluster);
  core.def("choose_way", faster_way, nb::arg("shape"), nb::arg("attention"), nb::arg("topology"),
           nb::arg("text").none());
  core.def("search_packs", search_packs, nb::arg("workload"), nb::arg("topology"),
           nb::arg("text").none(), nb::arg("is_fp32"), nb::arg("varlen"), nb::arg("torch_kernels"),
           nb::arg("shards_like").none(), nb::arg("long_runs"), nb::arg("in_use"));
  core.def("deal", [](const std::vector<std::int64_t>& lengths, int replicas, int micro_batches,
                      std::int64_t max_tokens, int hidden) {
    return deal_documents(lengths, {replicas, micro_batches, max_tokens, hidden});
  });
  core.def("ranked_for_pack", [](const PackTable& table, const Workload& pack) {
    const auto& [specs, samples, lags] = table;
    return ranked_for_pack({specs, samples, lags}, pack);
  });
}

}  // namespace attn2d

#else

void attn2d::bind_simulator(nanobind::module_& core) {
  for (const char* name : {"answer", "switches", "usual_cluster", "choose_way", "search_packs",
                           "ranked_for_pack", "deal"}) {
    core.def(name, [](const nanobind::args&, const nanobind::kwargs&) {
      throw RunError("this copy of attn2d was built without attn2dsim");
    });
  }
}

#endif
