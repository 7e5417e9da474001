def test_products_survive_the_arrival_of_orders(testdb_empty):
    testdb_empty.upgrade("0001")
    with testdb_empty.connect() as connection:
        connection.execute("INSERT INTO products VALUES (gen_random_uuid(), 'teapot', 3)")

    testdb_empty.upgrade("0002")

    with testdb_empty.connect() as connection:
        assert connection.execute("SELECT stock FROM products").fetchall() == [(3,)]
