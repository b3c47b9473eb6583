import pytest

pytestmark = pytest.mark.fpga


def test_the_bus_against_an_independent_master(axi_bench):
    from cocotb_tools.check_results import get_results

    bench, folder = axi_bench
    assert bench.wait(1200) == 0, (folder / "log").read_text()
    assert get_results(folder / "results.xml") == (4, 0), (folder / "log").read_text()
