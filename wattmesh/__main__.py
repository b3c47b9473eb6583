from wattmesh._cli.main import main

main()
