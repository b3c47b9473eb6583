"""An AXI4-Lite slave that turns transfers into plain reads and writes."""

from amaranth import Elaboratable, Module, Signal

_WORD_BITS = 32


class AxiLiteSlave(Elaboratable):
    """Every response is OKAY, because a Zynq answers any other with a bus fault that ends the agent."""

    def __init__(self, address_bits: int) -> None:
        widths = {
            "awaddr": address_bits,
            "awvalid": 1,
            "awready": 1,
            "wdata": _WORD_BITS,
            "wstrb": _WORD_BITS // 8,
            "wvalid": 1,
            "wready": 1,
            "bresp": 2,
            "bvalid": 1,
            "bready": 1,
            "araddr": address_bits,
            "arvalid": 1,
            "arready": 1,
            "rdata": _WORD_BITS,
            "rresp": 2,
            "rvalid": 1,
            "rready": 1,
        }
        # Vivado knows the interface by these names.
        self.pins = {name: Signal(width, name=f"s_axi_{name}") for name, width in widths.items()}

        self.writing = Signal()
        self.write_address = Signal(address_bits)
        self.written = Signal(_WORD_BITS)
        self.is_whole_word = Signal()

        # `answer` is taken in the second cycle after `read_address` changes, which leaves time for block RAM.
        self.read_address = Signal(address_bits)
        self.answer = Signal(_WORD_BITS)

    def elaborate(self, platform: None) -> Module:
        m, pins = Module(), self.pins

        # Address and data may come in either order. No output depends on an input within a cycle.
        has_address, has_data = Signal(), Signal()
        m.d.comb += [pins["awready"].eq(~has_address), pins["wready"].eq(~has_data)]
        m.d.comb += self.writing.eq(has_address & has_data & ~pins["bvalid"])
        with m.If(pins["awvalid"] & ~has_address):
            m.d.sync += [has_address.eq(1), self.write_address.eq(pins["awaddr"])]
        with m.If(pins["wvalid"] & ~has_data):
            m.d.sync += [has_data.eq(1), self.written.eq(pins["wdata"])]
            m.d.sync += self.is_whole_word.eq(pins["wstrb"].all())
        with m.If(self.writing):
            m.d.sync += [has_address.eq(0), has_data.eq(0), pins["bvalid"].eq(1)]
        with m.Elif(pins["bready"]):
            m.d.sync += pins["bvalid"].eq(0)

        with m.FSM(name="reading"):
            with m.State("idle"):
                m.d.comb += pins["arready"].eq(1)
                with m.If(pins["arvalid"]):
                    m.d.sync += self.read_address.eq(pins["araddr"])
                    m.next = "fetch"
            with m.State("fetch"):
                m.next = "take"
            with m.State("take"):
                m.d.sync += pins["rdata"].eq(self.answer)
                m.next = "answer"
            with m.State("answer"):
                m.d.comb += pins["rvalid"].eq(1)
                with m.If(pins["rready"]):
                    m.next = "idle"

        m.d.comb += [pins["bresp"].eq(0), pins["rresp"].eq(0)]
        return m
