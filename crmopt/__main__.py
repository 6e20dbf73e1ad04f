from crmopt.cli.app import main

main()
