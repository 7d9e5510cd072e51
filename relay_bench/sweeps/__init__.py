"""From a sweep file to stored points."""
