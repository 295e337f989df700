import react from "@vitejs/plugin-react";
import { defineConfig, resolveConfig } from "vite";

// dev.js passes on the address of the server that it started.
const horizon = process.env.HORIZON_URL;

// Vite serves any file of the project, and these hold secrets and data. Setting `server.fs.deny`
// would replace Vite's own list (.env, .npmrc, keys, .git), so they are added to that.
const { server } = await resolveConfig({ configFile: false, envDir: false }, "serve");
const deny = [...server.fs.deny, "**/.hz/**", "**/rethinkdb_data/**"];

export default defineConfig({
  plugins: [react()],
  server: {
    // With `Via`, dev mode's console does not take whoever reaches Vite for the developer.
    proxy: horizon && {
      "^/horizon(/|$)": { target: horizon, ws: true, headers: { Via: "1.1 vite" } },
    },
    fs: { deny },
    watch: { ignored: ["**/.hz/**", "**/rethinkdb_data/**"] },
  },
});
