"""Services, tools and processes: calls to the outside that teammates share without their keys."""
