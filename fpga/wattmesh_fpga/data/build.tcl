# Builds wattmesh.bit and wattmesh.hwh into ../board. Untried on hardware, and in Vivado itself.
#
#   vivado -mode batch -source build.tcl -tclargs BOARD [MHZ]

set parts {zybo-z7-10 xc7z010clg400-1 zybo-z7-20 xc7z020clg400-1 pynq-z2 xc7z020clg400-1}
lassign $argv board clock_mhz
if {![dict exists $parts $board]} {
    error "Name a board after -tclargs: [join [dict keys $parts] {, }]."
}
if {$clock_mhz eq ""} {
    set clock_mhz 50
}

set here [file dirname [file normalize [info script]]]
set project [file join $here project]
create_project -force wattmesh $project -part [dict get $parts $board]
add_files [list [file join $here wattmesh_auction.v]]
update_compile_order -fileset sources_1

# The core uses no pin, and the boot image sets up the memory. So no board files are needed.
create_bd_design wattmesh
create_bd_cell -type ip -vlnv xilinx.com:ip:processing_system7:5.5 ps7
apply_bd_automation -rule xilinx.com:bd_rule:processing_system7 \
    -config {make_external "FIXED_IO, DDR" Master "Disable" Slave "Disable"} [get_bd_cells ps7]
# PYNQ applies the divisors in the .hwh to the IO PLL, which its images run at 1000 MHz.
# Gigabit Ethernet is switched on so that Vivado assumes that rate too.
set_property -dict [list \
    CONFIG.PCW_USE_M_AXI_GP0 1 \
    CONFIG.PCW_EN_CLK0_PORT 1 \
    CONFIG.PCW_FPGA0_PERIPHERAL_FREQMHZ $clock_mhz \
    CONFIG.PCW_ENET0_PERIPHERAL_ENABLE 1 \
    CONFIG.PCW_ENET0_ENET0_IO {MIO 16 .. 27} \
] [get_bd_cells ps7]

# The agent finds the core by this cell's name.
create_bd_cell -type module -reference wattmesh_auction auction
apply_bd_automation -rule xilinx.com:bd_rule:axi4 \
    -config {Master "/ps7/M_AXI_GP0" Clk "Auto"} [get_bd_intf_pins auction/s_axi]
assign_bd_address
validate_bd_design
save_bd_design

set design [get_files wattmesh.bd]
generate_target all $design
add_files [list [make_wrapper -files $design -top]]
set_property top wattmesh_wrapper [current_fileset]
update_compile_order -fileset sources_1

launch_runs impl_1 -to_step write_bitstream -jobs 4
wait_on_run impl_1
set run [get_runs impl_1]
if {[get_property PROGRESS $run] ne "100%"} {
    error "The build failed. Its logs are in $project."
}
if {[get_property STATS.WNS $run] < 0 || [get_property STATS.WHS $run] < 0} {
    error "The core misses its timing at $clock_mhz MHz. Give a lower rate after the board's name."
}

set out [file join [file dirname $here] board]
file copy -force [file join $project wattmesh.runs impl_1 wattmesh_wrapper.bit] [file join $out wattmesh.bit]
file copy -force [file join $project wattmesh.gen sources_1 bd wattmesh hw_handoff wattmesh.hwh] $out
puts "Wrote wattmesh.bit and wattmesh.hwh to $out."
