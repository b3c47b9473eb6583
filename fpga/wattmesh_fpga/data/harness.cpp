// A clock and an AXI4-Lite master around the Verilated core, for ctypes.
#include <cstdint>

#include "Vwattmesh_auction.h"

namespace {

// A transfer that takes longer than this has hung.
constexpr int kPatienceCycles = 64;

struct OneThread : VerilatedContext {
  // No thread pool, so that the process may fork.
  OneThread() { threads(1); }
};

struct Board {
  OneThread context;
  Vwattmesh_auction core{&context};
  uint64_t bus_cycles = 0;

  void tick() {
    core.s_axi_aclk = 0;
    core.eval();
    core.s_axi_aclk = 1;
    core.eval();
  }
};

}  // namespace

extern "C" {

void board_run(Board* board, uint32_t cycles) {
  while (cycles--) board->tick();
}

Board* board_open() {
  Board* board = new Board;
  board->core.s_axi_aresetn = 0;
  board_run(board, 4);
  board->core.s_axi_aresetn = 1;
  board->core.s_axi_bready = board->core.s_axi_rready = 1;
  board->core.s_axi_wstrb = 0xF;
  return board;
}

void board_close(Board* board) { delete board; }

uint64_t board_bus_cycles(Board* board) { return board->bus_cycles; }

// Returns the word, or -1 if the core does not answer.
int64_t board_read(Board* board, uint32_t offset) {
  auto& core = board->core;
  core.s_axi_araddr = offset;
  core.s_axi_arvalid = 1;
  for (int cycle = 0; cycle < kPatienceCycles; ++cycle) {
    const bool address_taken = core.s_axi_arready, answered = core.s_axi_rvalid;
    const uint32_t word = core.s_axi_rdata;
    board->tick();
    ++board->bus_cycles;
    if (address_taken) core.s_axi_arvalid = 0;
    if (answered) return word;
  }
  return -1;
}

// Returns 0, or -1 if the core does not answer.
int64_t board_write(Board* board, uint32_t offset, uint32_t word) {
  auto& core = board->core;
  core.s_axi_awaddr = offset;
  core.s_axi_wdata = word;
  core.s_axi_awvalid = core.s_axi_wvalid = 1;
  for (int cycle = 0; cycle < kPatienceCycles; ++cycle) {
    const bool address_taken = core.s_axi_awready, word_taken = core.s_axi_wready;
    const bool answered = core.s_axi_bvalid;
    board->tick();
    ++board->bus_cycles;
    if (address_taken) core.s_axi_awvalid = 0;
    if (word_taken) core.s_axi_wvalid = 0;
    if (answered) return 0;
  }
  return -1;
}

}  // extern "C"
