from fastpop.cli import main

main()
