"""The arithmetic, once per device. `interface` lists it and `devices` picks a side."""
