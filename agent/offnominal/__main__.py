from offnominal.commands import main

main()
