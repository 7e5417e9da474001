"""SQL files as migration tools and pg_dump write them: finding, ordering and running them."""
