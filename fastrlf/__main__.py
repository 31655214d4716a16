from fastrlf.cli import main

main()
