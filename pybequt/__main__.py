from pybequt.cli import main

raise SystemExit(main())
