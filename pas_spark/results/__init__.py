"""What the commands give back."""
