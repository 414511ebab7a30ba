-- The types that came after Java driver 3, which logs an error for any table that has them.
CREATE TABLE matrix.recent_types (id int PRIMARY KEY, v_duration duration, v_vector vector<float, 3>);

INSERT INTO matrix.recent_types (id, v_duration, v_vector) VALUES (1, 1mo2d3ns, [0.5, -1, 2]);
