export default { test: { dir: "test", maxWorkers: 2, setupFiles: ["./test/setup.js"] } };
