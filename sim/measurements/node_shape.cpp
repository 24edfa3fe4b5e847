#include "attn2d/sim/measurements/node_shape.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <numeric>
#include <optional>
#include <sstream>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

using MatrixLine = std::vector<std::string>;

/// Nearest first.
enum class Path : std::uint8_t { kSelf, kNvlink, kSwitch, kSocket, kOtherSocket };

struct Cell {
  Path path = Path::kSelf;
  int nvlinks = 0;
};

/// Without a terminal's codes, whose escape character a paste may have lost, or no-break spaces.
MatrixLine words_without_codes(std::string line) {
  const auto blank = [&](std::size_t at, std::size_t size) {
    std::fill_n(line.data() + at, size, ' ');
  };
  for (auto at = line.find('['); at != std::string::npos; at = line.find('[', at + 1)) {
    const auto end = line.find_first_not_of("0123456789;", at + 1);
    if (end != std::string::npos && line[end] == 'm') blank(at, end + 1 - at);
  }
  for (const std::string_view space : {"\x1b", "\u00a0"}) {
    for (auto at = line.find(space); at != std::string::npos; at = line.find(space, at))
      blank(at, space.size());
  }
  MatrixLine words;
  std::istringstream stream(line);
  for (std::string word; stream >> word;) words.push_back(word);
  return words;
}

std::optional<int> number_after(std::string_view prefix, std::string_view word) {
  if (!word.starts_with(prefix)) return std::nullopt;
  int number = 0;
  const char* end = word.data() + word.size();
  const auto [stop, error] = std::from_chars(word.data() + prefix.size(), end, number);
  return error == std::errc() && stop == end ? std::optional(number) : std::nullopt;
}

bool is_title_row(const MatrixLine& words) {
  return words.size() > 1 && words[0] == "GPU0" && words[1] != "X" &&
         (words[1] == "GPU1" || std::ranges::count(words, "Affinity") > 0);
}

Cell parse_cell(const std::string& word) {
  constexpr int kMostNvlinks = 1000;
  if (word == "X") return {};
  if (const auto links = number_after("NV", word); links > 0 && links <= kMostNvlinks) {
    return {Path::kNvlink, links.value_or(0)};
  }
  if (word == "PIX" || word == "PXB") return {Path::kSwitch};
  if (word == "PHB" || word == "NODE") return {Path::kSocket};
  if (word == "SYS" || word == "SOC") return {Path::kOtherSocket};
  throw InputError(fmt::format("{} is none of X, NV#, PIX, PXB, PHB, NODE and SYS", quote(word)));
}

/// A row for each GPU. Its columns are the GPUs, and then the NICs.
class NodeMatrix {
 public:
  NodeMatrix(std::string_view text, const std::string& file_name) {
    int line = 0;
    try {
      for (const std::string& row : split(text, '\n')) {
        ++line;
        read_line(words_without_codes(row));
      }
      if (gpus_ == 0 || std::ssize(rows_) < gpus_) {
        throw InputError(fmt::format("the row of GPU{} is missing", rows_.size()));
      }
    } catch (const InputError& error) {
      throw InputError(fmt::format("{}:{}: {}; give the whole output of nvidia-smi topo -m",
                                   printable(file_name), line, error.what()));
    }
  }

  int gpus() const { return gpus_; }
  int nics() const { return columns_ - gpus_; }
  const Cell& at(int gpu, int column) const { return rows_[gpu][column]; }

  /// The size of the runs of neighbours that are at most `farthest` apart, if all are of one size
  /// and no two GPUs of different runs are as near.
  std::optional<int> run_size(Path farthest) const {
    int size = 1;
    while (size < gpus_ && at(0, size).path <= farthest) ++size;
    for (int gpu = 0; gpu < gpus_; ++gpu) {
      for (int other = 0; other < gpus_; ++other) {
        const bool near = at(gpu, other).path <= farthest;
        if (near != (gpu / size == other / size)) return std::nullopt;
      }
    }
    return size;
  }

  /// Those of one GPU to each of the others.
  std::vector<int> nvlinks_of(int gpu) const {
    std::vector<int> links;
    for (int other = 0; other < gpus_; ++other) {
      if (other != gpu) links.push_back(at(gpu, other).nvlinks);
    }
    return links;
  }

  /// Whether NVLink leads from any GPU to any other, if need be through more of them.
  bool nvlink_connects_all() const {
    std::vector<int> reached = {0};
    for (std::size_t next = 0; next < reached.size(); ++next) {
      for (int gpu = 0; gpu < gpus_; ++gpu) {
        if (at(reached[next], gpu).nvlinks > 0 && std::ranges::count(reached, gpu) == 0) {
          reached.push_back(gpu);
        }
      }
    }
    return std::ssize(reached) == gpus_;
  }

 private:
  void read_line(const MatrixLine& words) {
    if (is_title_row(words)) {
      if (gpus_ > 0) throw InputError("a second matrix; one node's is enough");
      // The columns that follow the NICs have titles of several words.
      const std::array<std::string, 3> others = {"CPU", "NUMA", "GPU"};
      columns_ = static_cast<int>(std::ranges::find_first_of(words, others) - words.begin());
      while (gpus_ < columns_ && number_after("GPU", words[gpus_]) == gpus_) ++gpus_;
      return;
    }
    if (gpus_ == 0 || words.empty() || !number_after("GPU", words[0])) return;
    const int gpu = static_cast<int>(rows_.size());
    if (gpu == gpus_ || number_after("GPU", words[0]) != gpu) {
      throw InputError(fmt::format("the row of {} is out of place", quote(words[0])));
    }
    if (std::ssize(words) <= columns_) throw InputError("this row is cut short");
    std::vector<Cell>& row = rows_.emplace_back();
    for (int column = 0; column < columns_; ++column) {
      row.push_back(parse_cell(words[column + 1]));
      if ((row.back().path == Path::kSelf) != (column == gpu)) {
        throw InputError("X must stand where a GPU meets itself, and only there");
      }
    }
  }

  int gpus_ = 0;
  int columns_ = 0;
  std::vector<std::vector<Cell>> rows_;
};

/// NCCL gives each GPU one of its nearest NICs, and spreads equally near GPUs over them.
int nics_in_use(const NodeMatrix& matrix) {
  std::vector<int> users(matrix.nics());
  for (int gpu = 0; gpu < matrix.gpus() && !users.empty(); ++gpu) {
    const auto preference = [&](int nic) {
      return std::pair(matrix.at(gpu, matrix.gpus() + nic).path, users[nic]);
    };
    int best = 0;
    for (int nic = 1; nic < matrix.nics(); ++nic) {
      if (preference(nic) < preference(best)) best = nic;
    }
    ++users[best];
  }
  return matrix.nics() - static_cast<int>(std::ranges::count(users, 0));
}

}  // namespace

bool is_node_matrix(std::string_view text) {
  if (text.find("GPU0") == std::string_view::npos) return false;
  return std::ranges::any_of(split(text, '\n'), [](const std::string& line) {
    return is_title_row(words_without_codes(line));
  });
}

NodeShape parse_node_matrix(std::string_view text, const std::string& file_name,
                            std::vector<std::string>& warnings) {
  // Through a switch each pair shows all of a GPU's links. In a mesh it shows a share: at most 6,
  // and at most 18 over all peers.
  constexpr int kMostNvlinksOfPair = 6;
  constexpr int kMostNvlinksOfGpu = 18;
  const NodeMatrix matrix(text, file_name);
  const auto doubt = [&](std::string_view what, std::string_view taken) {
    warnings.push_back(fmt::format("In {}, {}; {}.", quote(file_name), what, taken));
  };
  NodeShape shape{.gpus = matrix.gpus(), .nics = nics_in_use(matrix)};
  if (shape.gpus > 1 && matrix.nvlink_connects_all()) {
    const std::vector<int> links = matrix.nvlinks_of(0);
    const auto [fewest, most] = std::ranges::minmax(links);
    const int all = std::reduce(links.begin(), links.end());
    const bool is_mesh = fewest == 0 || (most <= kMostNvlinksOfPair && all <= kMostNvlinksOfGpu);
    shape.interconnect = is_mesh ? Interconnect::kNvlinkMesh : Interconnect::kNvswitch;
    shape.nvlinks = is_mesh ? all : most;
    if (is_mesh && fewest < most) {
      doubt("pairs of GPUs have unequal numbers of NVLinks", "they are spread evenly");
    }
    return shape;
  }
  const std::optional<int> linked = matrix.run_size(Path::kNvlink);
  if (linked > 1) shape.nvlinks = matrix.at(0, 1).nvlinks;
  if (linked > 1) shape.interconnect = Interconnect::kNvlinkPairs;
  if (!linked) {
    doubt("NVLink joins neither all GPUs nor runs of neighbours", "it is left out");
  } else if (linked > 2) {
    doubt(fmt::format("NVLink joins groups of {} GPUs", linked.value_or(0)),
          "they are taken as pairs");
  }
  const std::optional<int> per_switch = matrix.run_size(Path::kSwitch);
  const std::optional<int> per_socket = matrix.run_size(Path::kSocket);
  shape.gpus_per_socket = per_socket.value_or(shape.gpus);
  shape.gpus_per_switch = per_switch.value_or(1);
  if (!per_switch) doubt("the PCIe switches are uneven", "each GPU is given its own");
  if (!per_socket) doubt("the sockets are uneven", "all GPUs are put under one");
  return shape;
}

}  // namespace attn2d
