"""What the tests share: the servers that they start and the clients that they drive."""
