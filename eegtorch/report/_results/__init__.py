"""What the workflows return. Each result draws its own figures."""
