"""What the components share that builds on the sources: the base of the theories, and mocks."""
