"""What the user asked for: the types of a panel's arguments, labels and roles."""
