"""The auction core in Amaranth. Only its Verilog ships: `make fpga-verilog` writes that anew."""
