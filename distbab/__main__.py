from distbab.cli.main import run

run()
