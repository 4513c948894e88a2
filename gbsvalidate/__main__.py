from gbsvalidate.cli import main

main()
