from tlqg_pyomo.cli.main import main

if __name__ == "__main__":
    main()
