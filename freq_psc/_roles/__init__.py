"""What the user asked for: the types of a panel's arguments, and the units' roles."""
