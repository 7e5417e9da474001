import pg from "pg";

export const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });

export async function open(name, balance) {
  await pool.query("INSERT INTO accounts VALUES ($1, $2)", [name, balance]);
}

export async function transfer(payer, payee, amount) {
  await pool.query("CALL transfer($1, $2, $3)", [payer, payee, amount]);
}

export async function balances() {
  const { rows } = await pool.query("SELECT name, balance FROM accounts ORDER BY name");
  return Object.fromEntries(rows.map((row) => [row.name, row.balance]));
}
