from torchsketch.cli.main import main

raise SystemExit(main())
