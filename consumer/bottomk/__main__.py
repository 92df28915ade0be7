from bottomk.cli.main import main

main(prog_name="bottomk")
