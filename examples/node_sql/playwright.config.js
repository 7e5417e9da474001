const port = Number(process.env.PORT ?? 3000);

export default {
  testDir: "e2e",
  workers: 1, // there is one app server, and so one database
  webServer: { command: "node server.js", url: `http://127.0.0.1:${port}` },
  use: {
    baseURL: `http://127.0.0.1:${port}`,
    // CHROMIUM names an installed browser, in place of Playwright's own download.
    launchOptions: { executablePath: process.env.CHROMIUM },
  },
};
