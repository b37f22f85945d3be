from checkerq.cli import main

main(prog_name="checkerq")
