from jaxteg.cli.main import main

main()
