from jaxsym.cli import main

raise SystemExit(main())
