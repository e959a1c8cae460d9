from ofc.cli.main import main

main()
