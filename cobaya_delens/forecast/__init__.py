"""The statistics of a forecast: mock data, their χ², and Fisher matrices."""
