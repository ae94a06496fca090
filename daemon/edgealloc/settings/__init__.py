"""What settings there are. `startup.load` reads them."""
