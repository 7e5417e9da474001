-- migrate:up
CREATE PROCEDURE transfer(payer text, payee text, amount integer) LANGUAGE plpgsql AS $$
BEGIN
    UPDATE accounts SET balance = balance + amount WHERE name = payee;
    UPDATE accounts SET balance = balance - amount WHERE name = payer;
END
$$;

-- migrate:down
DROP PROCEDURE transfer;
