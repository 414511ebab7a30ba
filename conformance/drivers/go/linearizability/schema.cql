CREATE KEYSPACE history WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3};
CREATE TABLE history.registers (k int PRIMARY KEY, v bigint);
CREATE TABLE history.counters (k int PRIMARY KEY, v counter);
CREATE TABLE history.rows (writer int, number int, filler text, PRIMARY KEY ((writer, number)));
