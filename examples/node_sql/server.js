import { createServer } from "node:http";
import { balances, transfer } from "./ledger.js";

const app = createServer(async (request, response) => {
  if (request.method === "POST") await transfer("cash", "bank", 4);
  const { cash, bank } = await balances();
  response.setHeader("Content-Type", "text/html");
  response.end(`<p>Cash ${cash}, bank ${bank}</p><form method="post"><button>Save 4</button></form>`);
});

app.listen(Number(process.env.PORT ?? 3000), "127.0.0.1");
