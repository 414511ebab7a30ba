-- For the suite `secure`: a role that can use one table.
CREATE ROLE app WITH LOGIN = true AND PASSWORD = 'pässword';
GRANT SELECT, MODIFY ON matrix.events TO app;
INSERT INTO matrix.events (stream, position, body) VALUES ('secure', 1, 'sealed');
